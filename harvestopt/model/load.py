"""Find and run a model file, and turn whatever goes wrong in it into a short message."""

import builtins
import importlib
import linecache
import logging
import os
import re
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from inspect import cleandoc
from pathlib import Path
from typing import Any

from harvestopt.errors import HarvestoptError, InputError, unknown
from harvestopt.model.checks import SMOOTH_REMEDY
from harvestopt.model.declare import Basics
from harvestopt.model.expressions import SMOOTH_FUNCTIONS
from harvestopt.model.parameter_table import Namespace
from harvestopt.model.places import bundled_models, short
from harvestopt.model.records import Spec

_PYOMO_FUNCTIONS = "Import exp, log and sqrt from pyomo.environ, not from math or numpy."
_ADVICE = {
    r"Cannot convert non-constant Pyomo": (
        "A symbol has no number while the file runs, so if, and, or, min, max and chained comparisons "
        f"cannot test it. {SMOOTH_REMEDY} Write a range as two rules."
    ),
    r"Implicit conversion of Pyomo numeric value .* to int|cannot be interpreted as an integer": (
        "A whole number is needed here. Counts that shape the model must be plain Python integers."
    ),
    r"Implicit conversion of Pyomo numeric value|ufunc": (
        f"A symbol has no number while the file runs, so it cannot become a float. {_PYOMO_FUNCTIONS}"
    ),
    r"No value for uninitialized": (
        "A stock or control has no number while the file runs. Use the symbol itself, without value()."
    ),
    r"unhashable type: '(ScalarVar|\w+Symbol)'": ('A symbol cannot be a key. Use its name, as in fix={"h": 0.2}.'),
    r"unsupported operand type.*'Namespace'|bad operand type.*'Namespace'": (
        "A whole table of parameters is used as a number. After p = model.parameters(...), write p.NAME for each."
    ),
    r"unsupported operand type\(s\) for \^": "Write a power with **, not ^.",
}
"""Patterns in the errors of Python and Pyomo, each with what to tell the model's author instead."""


def is_bundled(name: object, folder: Path = Path()) -> bool:
    """Whether a `name` means a bundled model. A file in the user's `folder` goes before one of the gallery."""
    if not isinstance(name, str):
        return False
    is_users = any(os.path.isfile(folder / f"{name}{suffix}") for suffix in ("", ".py"))
    return name in bundled_models(gallery=not is_users)


def locate(name_or_path: str | Path) -> Path:
    """The file of a bundled model's name, or of a path with or without its .py."""
    bundled = bundled_models()
    if is_bundled(name_or_path):
        return bundled[str(name_or_path)]
    path = os.path.expanduser(name_or_path)
    for candidate in (path, f"{path}.py"):
        if os.path.isfile(candidate):
            return Path(candidate).resolve()
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the model file in it, which ends in .py.")
    folder = Path(path).parent
    known = list(bundled)
    if os.path.isdir(folder):
        known += sorted(map(str, folder.glob("[!_]*.py")))
    raise InputError(unknown("model", str(name_or_path), known))


def load_file(name_or_path: str | Path) -> Basics:
    """Run a model file, and return the checked model that it leaves."""
    file = locate(name_or_path)
    if file.suffix != ".py":
        raise InputError(f"{short(file)}: A model file is Python, and its name ends in .py.")
    try:
        with _running(file):
            names = runpy.run_path(str(file), run_name="model_file")
    except (Exception, SystemExit) as error:
        raise InputError(_report(error, file)) from error
    model = names.get("model")
    if not isinstance(model, Basics):
        raise InputError(
            f"{short(file)}: The file leaves no Model called model. "
            "Start it with `from harvestopt import Model` and `model = Model()`."
        )
    if model._spec.name == Spec.name:
        model._spec = replace(model._spec, name=file.stem)
    model._spec = replace(model._spec, doc=cleandoc(names.get("__doc__") or ""), file=file)
    if file in bundled_models().values():
        model.copied_from(file.stem)
    model._validate()
    return model


@contextmanager
def _running(file: Path) -> Iterator[None]:
    """Let the file import its siblings, and leave no trace of them or of the run."""
    if b"pyomo.environ" in file.read_bytes():
        # This slow import comes first, because no bytecode is cached while the file runs.
        importlib.import_module("pyomo.environ")
    folder = str(file.parent)
    logger = logging.getLogger("pyomo")
    level = logger.level
    no_bytecode = sys.dont_write_bytecode
    before = set(sys.modules)
    logger.setLevel(logging.CRITICAL)
    sys.dont_write_bytecode = True
    sys.path.insert(0, folder)
    sys.path_importer_cache.pop(folder, None)
    linecache.checkcache(str(file))
    try:
        # Standard output is for results.
        with redirect_stdout(sys.stderr):
            yield
    finally:
        logger.setLevel(level)
        sys.dont_write_bytecode = no_bytecode
        sys.path[:] = [entry for entry in sys.path if entry is not folder]
        new = set(sys.modules) - before
        siblings = {name for name in new if _is_beside(file, name)}
        for name in new:
            if name.partition(".")[0] in siblings:
                del sys.modules[name]


def _is_beside(file: Path, module: str) -> bool:
    return (file.parent / f"{module}.py").is_file() or (file.parent / module).is_dir()


def _report(error: BaseException, file: Path) -> str:
    """The message for an error in a model file: the innermost place in the user's code, the cause, and that line."""
    source = str(file)
    line = 0
    names = {}
    for frame, number in traceback.walk_tb(error.__traceback__):
        path = Path(frame.f_code.co_filename)
        module = frame.f_globals.get("__name__", "").partition(".")[0]
        if path == file or (module != "harvestopt" and file.parent in path.parents and _is_beside(file, module)):
            source = str(path)
            line = number
            names = {**frame.f_globals, **frame.f_locals}
    if isinstance(error, SyntaxError) and error.filename and os.path.isfile(error.filename):
        source = error.filename
        line = error.lineno or 0
    place = f"{short(source)}:{line}" if line else short(source)
    message = f"{place}: {_cause(error, names)}"
    linecache.checkcache(source)
    if code := linecache.getline(source, line).strip():
        message += f"\n    {code[:200]}"
    return message


def _cause(error: BaseException, names: Mapping[str, Any]) -> str:
    """An error in plain words. `names` are the variables of the code that raised it."""
    message = str(error)
    if isinstance(error, HarvestoptError):
        return message
    if isinstance(error, SyntaxError):
        return f"This is not valid Python: {error.msg}."
    if "'Model'" in message and getattr(names.get("Model"), "__module__", "").startswith("pyomo"):
        return (
            "This Model is Pyomo's, which `import *` has put in place of harvestopt's. Import only what you use, "
            "as in `from pyomo.environ import exp, log`."
        )
    if isinstance(error, SystemExit):
        return "The file ends the program. Remove the call to exit."
    if isinstance(error, NameError) and error.name:
        if error.name in SMOOTH_FUNCTIONS:
            return f"{error.name} is not imported. Add `from pyomo.environ import {error.name}`."
        if error.name in ("Model", "smooth_min", "smooth_max"):
            return f"{error.name} is not imported. Add `from harvestopt import {error.name}`."
        if not hasattr(builtins, error.name):
            known = [name for name in names if not name.startswith((".", "_"))]
            return unknown("Python variable", error.name, known)
    if isinstance(error, AttributeError) and isinstance(error.obj, Basics):
        return unknown("call", error.name, [name for name in dir(error.obj) if name[0] != "_"])
    if isinstance(error, AttributeError) and isinstance(error.obj, Namespace):
        return message
    for pattern, advice in _ADVICE.items():
        if re.search(pattern, message):
            return advice
    return f"{type(error).__name__}: {re.sub(r'(Basics|[A-Za-z]*Declarations)[.]', 'model.', message)}"
