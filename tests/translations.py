"""Every English text that a board's report or the app can show, found in the source and in the ready models."""

import ast
from pathlib import Path
from string import Formatter

from jinja2 import Environment, nodes

import harvestopt
from harvestopt.model.places import READY

PACKAGE = Path(harvestopt.__file__).parent
FOLDERS = ("management/advice", "interface/app")
FILES = (
    "wording.py",
    *(f"fitting/{name}.py" for name in ("columns", "counting", "diagnostics", "diagnostics_figure", "entries")),
    *(f"fitting/{name}.py" for name in ("histories", "kills", "misfits", "oddities", "pooling", "posterior")),
    *(f"fitting/{name}.py" for name in ("defaults", "proposal", "records", "result", "survey", "tables")),
    *(f"io/tables/{name}.py" for name in ("layout", "numbers", "rows", "source", "text", "workbook")),
    "management/quotas/scale.py",
)
TEMPLATE = {"say": 0, "Notice": 1, "records.warn": 1, "self.warn": 1, "SolveError": 0, "InfeasibleError": 0}
"""The calls that take a template, each with its place among the arguments."""


def templates(file):
    """The template of each such call in a file: a constant, or the last one that was given the name `words`."""
    words = None
    found = [node for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, ast.Assign | ast.Call)]
    for node in sorted(found, key=lambda node: (node.lineno, node.col_offset)):
        if isinstance(node, ast.Assign):
            if ast.unparse(node.targets[0]) == "words":
                words = getattr(node.value, "value", None)
        elif (place := TEMPLATE.get(ast.unparse(node.func))) is not None:
            template = node.args[place]
            if isinstance(template, ast.Constant):
                yield template.value
            elif ast.unparse(template) == "words" and isinstance(words, str):
                yield words


def pages_words():
    for file in sorted((PACKAGE / "interface" / "app" / "templates").glob("*.html")):
        for call in Environment().parse(file.read_text("utf-8")).find_all(nodes.Call):
            if getattr(call.node, "name", "") == "say":
                yield call.args[0].value


def models_words():
    for file in READY.glob("*.py"):
        spec = harvestopt.load(file)._spec
        groups = (spec.parameters, spec.stocks, spec.controls, spec.quantities, spec.measures, spec.tallies)
        for record in (record for group in (*groups, spec.regimes) for record in group.values()):
            yield from (record.doc, record.label, record.unit)
        for key in ("parameters", "first_year", "process"):
            yield from (entry["source"] for entry in spec.defaults[key].values())


def texts():
    files = [
        *(file for folder in FOLDERS for file in sorted((PACKAGE / folder).glob("*.py"))),
        *map(PACKAGE.joinpath, FILES),
    ]
    found = [*(text for file in files for text in templates(file)), *pages_words(), *models_words(), "upper", "lower"]
    # A text of fields and signs alone is the same in all languages.
    return [
        text
        for text in dict.fromkeys(found)
        if any(map(str.isalpha, "".join(part[0] for part in Formatter().parse(text))))
    ]
