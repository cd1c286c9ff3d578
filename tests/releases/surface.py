"""What users of a release may rely on, read from the installed harvestopt as lines of text.

`python surface.py release_N`, run by that release's own Python, writes its surface.json and files/. They are never
written again.
"""

import csv
import functools
import inspect
import json
import shlex
import shutil
import sys
import tempfile
from contextlib import chdir, suppress
from importlib.metadata import entry_points
from pathlib import Path

import click
from click.testing import CliRunner

import harvestopt

main = entry_points(group="console_scripts")["harvestopt"].load()


def invoke(command, folder):
    with chdir(folder):
        return CliRunner().invoke(main, shlex.split(command))


@functools.cache
def run(command, folder):
    result = invoke(command, folder)
    assert result.exit_code == 0, result.output
    return result.stdout


def output(release, name, form):
    return run(f"{release.commands[name]} --format {form}", release.files)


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
        if inspect.isfunction(p.default):
            default = " = a function"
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


def first_results(files):
    """A result of each kind that release 1 had, by the call that gives it, since their classes are private."""
    model = harvestopt.load("fishery")
    solution = model.steady_state()
    records = {"file": str(files / "records.csv"), "year": "season"}
    columns = {"calves": {"is": "Y*1000", "error": "exact"}, "seen per hour": {"is": "X/10", "error": "15%"}}
    return {
        "steady_state()": solution,
        "compare()": model.compare(),
        "check()": solution.check(),
        "explain()": solution.explain(),
        "sensitivities()": solution.sensitivities(),
        "sweep()": model.sweep("custom", vary={"r": [0.5]}),
        "fit()": model.fit({"table": [records | {"columns": columns}]}),
        "simulate()": model.simulate("custom", years=2),
        "plan()": model.plan(years=2),
        "reproduce()": harvestopt.load(files / "herd.py").reproduce("Current"),
    }


def second_results(files):
    """A result of each kind that release 2 has, in the same form."""
    fishery = harvestopt.load("fishery")
    pond = harvestopt.load(files / "pond.py")
    estates = harvestopt.load(files / "estates.py")
    with tempfile.TemporaryDirectory() as folder:
        report = fishery.report(Path(folder, "report.html"), years=2)
        new_model = harvestopt.new_model(Path(folder, "copy"), source="fishery")
    return first_results(files) | {
        "path()": fishery.path(years=2),
        "path(forest)": harvestopt.load_solution(files / "cuts.json"),
        "policy()": fishery.policy(),
        "policy(shocks)": pond.policy(),
        "policy(game)": harvestopt.load(files / "war.py").policy("war"),
        "risk()": pond.risk("custom", years=2, draws=10),
        "incentives()": estates.incentives("open_loop", toward="joint", on=["north=left_north", "south=left_south"]),
        "fit(draws)": pond.fit(files / "pond.toml", draws=200),
        "advise()": harvestopt.advise(files / "pond.toml", draws=200),
        "write_sweep()": fishery.write_sweep(None, "custom", vary={"r": [0.5]}),
        "report()": report,
        "describe()": fishery.describe(),
        "describe(conditions)": fishery.describe(conditions=True),
        "doctor()": harvestopt.Model().doctor(),
        "list_models()": harvestopt.list_models(),
        "new_model()": new_model,
    }


def result_names(release):
    results = {"release_1": first_results, "release_2": second_results}[release.name](release.files)
    for call, result in results.items():
        yield from members(call, result)
        if callable(result):
            yield f"{call} can be called"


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


def stop_sweep(output):
    """Leave the file and the journal of the sweep in `Release.unfinished`, as Ctrl-C after its first rows does."""

    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        fishery = harvestopt.load("fishery")
        fishery.write_sweep(output, vary={"r": "0.4:0.6:40"}, years=2, format=output.suffix[1:], progress=interrupt)


def record(release):
    files = release.files
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(files / "matrix.csv", folder)
        shutil.copy(files / "records.csv", folder)
        for arguments in release.copies:
            run(f"new {arguments}", folder)
        shutil.copytree(folder, files, dirs_exist_ok=True)
    for table, name in release.tables.items():
        (files / table).write_text(output(release, name, "csv"), encoding="utf-8")
    for name in release.saved:
        (files / f"{name}.json").write_text(output(release, name, "json"), encoding="utf-8")
    for name in release.unfinished:
        stop_sweep(files / name)
    surface = {
        "python": list(python_names()),
        "results": list(result_names(release)),
        "flags": list(flags()),
        "json": {name: json_keys(json.loads(output(release, name, "json"))) for name in release.others},
        "csv": {name: csv_columns(output(release, name, "csv")) for name in release.commands},
    }
    text = json.dumps(surface, indent=1, ensure_ascii=False)
    (release.folder / "surface.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    from cases import RELEASES

    record(RELEASES[sys.argv[1]])
