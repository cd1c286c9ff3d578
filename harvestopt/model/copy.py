"""An editable copy of a model file, with the tables and sibling files that it needs."""

import ast
import json
import tokenize
from collections.abc import Iterator, Mapping
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.io.tables.source import source_of, split_path
from harvestopt.model.load import load_file, locate
from harvestopt.model.places import bundled_models, short
from harvestopt.model.records import Spec

_ORIGIN = """
# Reports say which parameters are still this bundled model's, and warn if its prices do not suit your herd.
model.copied_from("{}")
"""


def copy_model(source: str | Path, target: Path) -> dict[Path, bytes]:
    """The contents of a copy of the model `source`, by path, with the model file `target` first. Nothing is written.

    The tables are named after the target, and the code is rewritten to read them. A copy of a bundled model ends with
    a call that records its origin.
    """
    file = locate(source)
    tables = _tables(load_file(file)._spec, target.stem)
    paths = {written: name + split_path(table)[1] for written, (table, name) in tables.items()}
    contents: dict[Path, bytes] = {}
    rewritten = set()
    files = [file]
    for original in files:
        copy = target if original == file else target.with_name(original.name)
        if copy in contents:
            raise InputError(f"The model imports a file called {copy.name}. Give the copy another name.")
        with tokenize.open(original) as stream:
            code = stream.read()
        contents[copy], found = _with_strings_replaced(code, paths)
        rewritten |= found
        for sibling in _siblings(code, file.parent):
            if sibling not in files:
                files.append(sibling)
    if file in bundled_models().values():
        contents[target] += _ORIGIN.format(file.stem).encode()
    for written, (table, name) in tables.items():
        if written not in rewritten:
            raise InputError(
                f"{short(file)}: The path of {table.name} is computed, so it cannot be rewritten. "
                'Write it as plain text, as in model.parameters("table.csv").'
            )
        contents[target.with_name(name)] = source_of(table).content()
    return contents


def _tables(spec: Spec, stem: str) -> dict[str, tuple[Path, str]]:
    """For each path that the model file writes: the table that it leads to, and the file name of the table's copy."""
    tables = {}
    for number, (written, table) in enumerate(spec.tables.items(), start=1):
        file, _ = split_path(table)
        if len(spec.tables) == 1:
            tables[written] = table, stem + file.suffix
        else:
            tables[written] = table, f"{stem}_{number}_{file.name}"
    if spec.published:
        written, table = spec.published
        tables[written] = table, f"{stem}_published{split_path(table)[0].suffix}"
    return tables


def _with_strings_replaced(code: str, replacements: Mapping[str, str]) -> tuple[bytes, set[object]]:
    """Python code with some of its one-line string constants replaced, and the constants that were found."""
    # Columns in the syntax tree count UTF-8 bytes.
    lines = code.encode().splitlines(keepends=True)
    constants = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Constant)]
    found = [node for node in constants if node.value in replacements and node.end_lineno == node.lineno]
    # From right to left, so that a replacement moves no constant that is still to come.
    for node in sorted(found, key=lambda node: -node.col_offset):
        new = replacements[str(node.value)]
        # A string in JSON is one in Python too, and has the double quotes that the model files use.
        quoted = json.dumps(new, ensure_ascii=False)
        line = lines[node.lineno - 1]
        lines[node.lineno - 1] = line[: node.col_offset] + quoted.encode() + line[node.end_col_offset :]
    return b"".join(lines), {node.value for node in found}


def _siblings(code: str, folder: Path) -> Iterator[Path]:
    """The files in a `folder` that the `code` imports."""
    modules: list[str | None] = []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom):
            modules.append(node.module)
        elif isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
    return filter(Path.is_file, (folder / f"{module}.py" for module in modules))
