"""What users of a release may rely on, read from the installed harvestopt as lines of text.

Run by the release's own Python, this file writes surface.json and files/. Those of release 1 are never written again.
"""

import csv
import functools
import inspect
import json
import shlex
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import click
from click.testing import CliRunner

import harvestopt
from harvestopt.interface.cli import main

HERE = Path(__file__).parent
FILES = HERE / "files"
SAVED = {
    "steady": "steady herd.py --regime LOF",
    "cycle": "steady fishery --period 2",
    "path": "path fishery --years 4 --rule 'Y <= 0.1 @ 1:2'",
    "ranges": "path fishery --years 2 --end free --rule 'Y <= X'",
    "certificate": "steady fishery --set delta=0 --certify",
    "forest_steady": "steady forest.py",
    "cuts": "path forest.py --regime fixed --rounds 1",
    "comparison": "compare fishery",
    "sweep": "sweep fishery --vary delta=0.1:0.7:3",
    "fit": "fit herd.py mapping.toml",
    "simulation": "simulate fishery --years 3 --fix Y=0.05",
    "plan": "plan fishery --years 2 --max-change 20% --now Y=0.05 --target 'X >= 0.28'",
    "whole_plan": "plan herd.py --parameters fitted.csv --years 2 --start-year 2026",
    "matrix": "steady deer.py",
    "fitted": "simulate herd.py --regime Current --parameters fitted.csv --years 2",
}
"""The commands whose documents are kept, in files/NAME.json. They run in that folder."""
COMMANDS = SAVED | {
    "check": "check fishery --regime owner --years 2",
    "explain": "explain fishery",
    "sensitivity": "sensitivity fishery",
    "reproduce": "reproduce herd.py --regime Current",
    "path_sweep": "sweep fishery --vary r=0.4,0.5 --years 2",
    "forest_sweep": "sweep forest.py --regime fixed --vary lag=0,8 --rounds 1",
    "show": "show herd.py --regime LOF",
    "forest_show": "show forest.py",
    "conditions": "show fishery --conditions",
    "models": "models",
    "doctor": "doctor fishery",
}


def run(command):
    with chdir(FILES):
        result = CliRunner().invoke(main, shlex.split(command))
    assert result.exit_code == 0, result.output
    return result.stdout


@functools.cache
def output(name, form):
    return run(f"{COMMANDS[name]} --format {form}")


def leaves(data, path=()):
    """Each number, text, null and empty container of a document, with the keys and indices that lead to it."""
    if data and isinstance(data, dict | list):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            yield from leaves(item, (*path, key))
    else:
        yield path, data


def json_keys(document):
    paths = {tuple("[]" if isinstance(key, int) else key for key in path) for path, _ in leaves(document)}
    return sorted({".".join(path[:end]) for path in paths for end in range(1, len(path) + 1)})


def csv_columns(text):
    return next(csv.reader(text.splitlines()))


def signature(name, function):
    """A line for each parameter. One without a default is also in the first line, so that none can be added.

    A parameter that has gained a default still takes every call that gave it, and so keeps its lines.
    """
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    yield f"{name}({', '.join(required)})"
    for place, p in enumerate(parameters):
        position = f" {place}" if p.kind <= p.VAR_POSITIONAL else ""
        default = "" if p.default is p.empty else f" = {p.default!r}"
        yield f"{name}: {p.name}, {p.kind.description}{position}{default}"
        if default and position and place == len(required):
            yield f"{name}({', '.join([*required, p.name])})"
            yield f"{name}: {p.name}, {p.kind.description}{position}"


def members(name, kind):
    """The public attributes of a class, or of an object and its class."""
    for attribute in dir(kind):
        if not attribute.startswith("_") or attribute in ("__bool__", "__getitem__", "_repr_html_"):
            yield f"{name}.{attribute}"
            member = inspect.getattr_static(kind, attribute)
            if inspect.isfunction(member) and not attribute.startswith("_"):
                yield from signature(f"{name}.{attribute}", member)


def python_names():
    for name in harvestopt.__all__:
        yield name
        member = getattr(harvestopt, name)
        if inspect.isfunction(member):
            yield from signature(name, member)
        elif inspect.isclass(member) and issubclass(member, Exception):
            yield from (
                f"errors.{name} is a {base.__name__}" for base in getattr(harvestopt.errors, name).__mro__[1:-2]
            )
        elif name in ("Model", "Forest"):
            yield from signature(name, member)
            yield from members(name, member)


def result_names():
    """Results are known by the method that gives them, since their classes are private."""
    model = harvestopt.load("fishery")
    solution = model.steady_state()
    records = {"file": str(FILES / "records.csv"), "year": "season"}
    columns = {"calves": {"is": "Y*1000", "error": "exact"}, "seen per hour": {"is": "X/10", "error": "15%"}}
    results = {
        "steady_state": solution,
        "compare": model.compare(),
        "check": solution.check(),
        "explain": solution.explain(),
        "sensitivities": solution.sensitivities(),
        "sweep": model.sweep("custom", vary={"r": [0.5]}),
        "fit": model.fit({"table": [records | {"columns": columns}]}),
        "simulate": model.simulate("custom", years=2),
        "plan": model.plan(years=2),
        "reproduce": harvestopt.load(FILES / "herd.py").reproduce("Current"),
    }
    for method, result in results.items():
        yield from members(f"{method}()", result)


def flags(command=main, name="harvestopt"):
    yield f"{name} needs: {', '.join(p.opts[0] for p in command.params if p.required and isinstance(p, click.Option))}"
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    yield f"{name} takes {sum(p.required for p in arguments)} arguments"
    yield from (f"{name} argument {place}" for place in range(len(arguments)))
    for option in command.get_params(click.Context(command, **main.context_settings)):
        for flag in (*option.opts, *option.secondary_opts) if isinstance(option, click.Option) else ():
            yield f"{name} {flag}" + ("" if option.is_flag else " VALUE")
            yield from [f"{name} {flag} can repeat"] * option.multiple
            yield from (f"{name} {flag} {choice}" for choice in getattr(option.type, "choices", ()))
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from flags(subcommand, f"{name} {word}")


def record():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copy(FILES / "matrix.csv", ".")
        for source in ("herd --from moose", "forest --from moose_pine", "deer --from-matrix matrix.csv"):
            main(["new", *source.split()], standalone_mode=False)
        shutil.copytree(".", FILES, dirs_exist_ok=True)
    (FILES / "fitted.csv").write_text(output("fit", "csv"), encoding="utf-8")
    for name in SAVED:
        (FILES / f"{name}.json").write_text(output(name, "json"), encoding="utf-8")
    surface = {
        "python": list(python_names()),
        "results": list(result_names()),
        "flags": list(flags()),
        "json": {name: json_keys(json.loads(output(name, "json"))) for name in COMMANDS if name not in SAVED},
        "csv": {name: csv_columns(output(name, "csv")) for name in COMMANDS},
    }
    (HERE / "surface.json").write_text(json.dumps(surface, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    record()
