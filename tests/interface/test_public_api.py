"""The command line and the app use only what a Python user has."""

import ast
from pathlib import Path

import pytest

import harvestopt
from harvestopt.interface import app, cli

SHARED = ("errors", "files", "language", "notices", "progress", "version", "io.output.notation", "io.decoding")
SHARED += ("wording", "model.places", "interface.cli", "interface.app")
"""Errors, files, folders, languages, wording and encodings belong to no capability."""
FILES = [*sorted(Path(cli.__file__).parent.glob("*.py")), *sorted(Path(app.__file__).parent.glob("*.py"))]
each_file = pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.name}")


def nodes(file, kind):
    """Those that run, and not the imports that only annotations need."""
    body = ast.parse(file.read_text(encoding="utf-8")).body
    run = [each for each in body if not (isinstance(each, ast.If) and ast.unparse(each.test) == "TYPE_CHECKING")]
    return [node for each in run for node in ast.walk(each) if isinstance(node, kind)]


def is_allowed(name):
    package, _, rest = name.partition(".")
    is_shared = any(f"{rest}.".startswith(f"{module}.") for module in SHARED)
    return package != "harvestopt" or rest in ("", *harvestopt.__all__) or is_shared


@each_file
def test_no_private_attribute_is_read(file):
    read = [ast.unparse(node) for node in nodes(file, ast.Attribute) if node.attr.startswith("_")]
    assert [name for name in read if not name.startswith(("self.", "os.")) and not name.endswith("__")] == []


@each_file
def test_no_capability_is_imported(file):
    names = [f"{node.module}.{alias.name}" for node in nodes(file, ast.ImportFrom) for alias in node.names]
    names += [alias.name for node in nodes(file, ast.Import) for alias in node.names]
    assert [name for name in names if not is_allowed(name)] == []


def test_every_command_with_formats_offers_latex():
    options = [param for command in cli.main.commands.values() for param in command.params if "--format" in param.opts]
    assert options and all("latex" in option.type.choices for option in options)
