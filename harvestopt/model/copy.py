"""An editable copy of a model file, with the tables and sibling files that it needs."""

import ast
import tokenize
from collections.abc import Iterator
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.io.tables.source import source_of, split_path
from harvestopt.model.load import load_file, locate
from harvestopt.model.places import short


def copy_model(source: str | Path, target: Path) -> dict[Path, str | bytes]:
    """The contents to write, by path, with the model file `target` first. Nothing is written."""
    file = locate(source)
    spec = load_file(file)._spec
    tables = dict(spec.tables)
    stems = {
        written: target.stem if len(tables) == 1 else f"{target.stem}_{number}_{split_path(table)[0].stem}"
        for number, (written, table) in enumerate(tables.items(), start=1)
    }
    if spec.published:
        written, table = spec.published
        tables[written], stems[written] = table, f"{target.stem}_published"
    copies = {written: stem + split_path(tables[written])[0].suffix for written, stem in stems.items()}
    names = {written: name + split_path(tables[written])[1] for written, name in copies.items()}
    texts: dict[Path, str | bytes] = {}
    rewritten = set()
    files = [file]
    for original in files:
        with tokenize.open(original) as stream:
            code = stream.read()
        tree = ast.parse(code)
        # Columns in the syntax tree count UTF-8 bytes.
        lines = code.encode().splitlines(keepends=True)
        paths = [node for node in ast.walk(tree) if isinstance(node, ast.Constant) and node.value in names]
        for node in sorted(paths, key=lambda node: -node.col_offset):
            line, name = lines[node.lineno - 1], names[str(node.value)]
            if node.end_lineno == node.lineno:
                quoted = repr(name) if '"' in name or "\\" in name else f'"{name}"'
                lines[node.lineno - 1] = line[: node.col_offset] + quoted.encode() + line[node.end_col_offset :]
                rewritten.add(node.value)
        copy = target if original == file else target.with_name(original.name)
        if copy in texts:
            raise InputError(f"The model imports a file called {copy.name}. Give the copy another name.")
        texts[copy] = b"".join(lines).decode()
        files += [sibling for sibling in dict.fromkeys(_siblings(tree, file.parent)) if sibling not in files]
    for written, table in tables.items():
        if written not in rewritten:
            raise InputError(
                f"{short(file)}: The path of {table.name} is computed, so it cannot be rewritten. "
                'Write it as plain text, as in model.parameters("table.csv").'
            )
        texts[target.with_name(copies[written])] = _content(table)
    return texts


def _content(table: Path) -> str | bytes:
    """Text if it is UTF-8. Workbooks and other encodings stay as they are."""
    content = source_of(table).content()
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content


def _siblings(tree: ast.AST, folder: Path) -> Iterator[Path]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules = [node.module] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]
            yield from (file for module in modules if (file := folder / f"{module}.py").is_file())
