"""Where things are: the files of the bundled models, and the line of the user's file that is calling the package."""

import inspect
import re
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).resolve().parents[1]
BUNDLED: Path = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
"""The folder that holds models/ and data/: inside the package in a wheel, and beside it in the repository."""
GALLERY = BUNDLED / "models" / "gallery"
READY = BUNDLED / "models" / "ready"
_CELL = re.compile(r"[/\\]ipykernel_\d+[/\\]\d+\.py$|<ipython-input-")
"""The made-up file names that Jupyter's kernel and IPython give to a cell."""


def bundled_models(*, gallery: bool = True) -> dict[str, Path]:
    """The files of the bundled models by name: the papers' and the examples, and then any others.

    Those are the `gallery` and the ready models, whose names a user's own file overrules.
    """
    folders = [GALLERY.parent, GALLERY, READY] if gallery else [GALLERY.parent]
    return {file.stem: file for folder in folders for file in sorted(folder.glob("[!_]*.py"))}


def caller() -> Any:
    """The innermost frame of the call stack that is not the package's own."""
    # Frames are told apart by module name and not by folder, because the bundled models lie inside the package.
    frame: Any = inspect.currentframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "harvestopt":
        frame = frame.f_back
    return frame


def short(file: str | Path) -> Path:
    """The path from the working folder, for a file below it. Any other path stays as it is."""
    try:
        return Path(file).relative_to(Path.cwd())
    except (ValueError, OSError):
        return Path(file)


def here() -> str:
    """The place of the user's current call, as `file:line`."""
    frame = caller()
    if _CELL.search(frame.f_code.co_filename):
        return f"a notebook cell, line {frame.f_lineno}"
    return f"{short(frame.f_code.co_filename)}:{frame.f_lineno}"
