"""The manual's examples run, its links lead somewhere, and the package's imports point one way."""

import ast
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from harvestopt.interface.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"([^\n]*)\n\n```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.exhaustive] * (page.stem in ("quotas", "sweeps")))
        for page in PAGES
        if page.stem not in ("your_herd", "code")
    ],
)
def test_examples(page, tmp_path, monkeypatch):
    """A block whose introduction ends with "`NAME`:" is that file. The tutorial and the map have their own tests."""
    monkeypatch.chdir(tmp_path)
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    for before, _, text in blocks:
        if name := re.search(r"`(\w+\.(csv|py))`:$", before):
            Path(name[1]).write_text(text, encoding="utf-8")
    names = {"__name__": "example"}
    for _, language, text in blocks:
        if language == "python":
            exec(text, names)
            for test in (value for name, value in names.items() if name.startswith("test_")):
                test()
        for line in text.replace("\\\n", " ").splitlines() if language in ("sh", "console") else ():
            if line.removeprefix("$ ").startswith("harvestopt "):
                result = CliRunner().invoke(main, shlex.split(line.removeprefix("$ "), comments=True)[1:])
                assert result.exit_code == ("exits with 1" in line), (line, result.stderr)
        if language == "console":
            assert {line for line in text.splitlines()[1:] if line != "…"} <= set(result.stdout.splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_command_and_page_is_listed():
    commands, readme = ((ROOT / name).read_text(encoding="utf-8") for name in ("docs/commands.md", "README.md"))
    assert [name for name in main.commands if f"`harvestopt {name}" not in commands] == []
    assert [page.name for page in PAGES[2:] if f"docs/{page.name}" not in readme] == []


def test_the_map_of_the_code_names_files_that_exist():
    rows = re.findall(r"^\| `(\w+)/` \|.*\| (.*) \|$", (ROOT / "docs" / "code.md").read_text("utf-8"), re.MULTILINE)
    files = [f"{package}/{name}" for package, names in rows for name in re.findall(r"`(.*?)`", names)]
    assert files and [file for file in files if not (ROOT / "harvestopt" / file).exists()] == []


def test_imports_follow_the_map_of_the_code():
    layers = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs" / "code.md").read_text(encoding="utf-8"), re.MULTILINE)
    wrong = []
    for file in (ROOT / "harvestopt").glob("*/**/*.py"):
        own = file.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            package, used, *_ = [*node.module.split("."), ""] if isinstance(node, ast.ImportFrom) else ("", "")
            if package == "harvestopt" and used in layers and layers.index(used) > layers.index(own):
                wrong.append(f"{file.name} imports {node.module}")
    assert set(layers) == {path.parent.name for path in (ROOT / "harvestopt").glob("*/__init__.py")} and wrong == []
