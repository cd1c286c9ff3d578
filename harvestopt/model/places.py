"""Find the line of the user's file that is calling the package."""

import re
import sys
from pathlib import Path
from types import FrameType

# The made-up file names that Jupyter's kernel and IPython give to a cell.
_CELL = re.compile(r"[/\\]ipykernel_\d+[/\\]\d+\.py$|<ipython-input-")


def caller() -> FrameType:
    # By module name and not by folder, because the bundled models lie inside the package.
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "harvestopt":
        frame = frame.f_back
    return frame


def short(file: str | Path) -> Path:
    """The path from the working folder, for a file below it."""
    try:
        return Path(file).relative_to(Path.cwd())
    except (ValueError, OSError):
        return Path(file)


def here() -> str:
    frame = caller()
    if _CELL.search(frame.f_code.co_filename):
        return f"a notebook cell, line {frame.f_lineno}"
    return f"{short(frame.f_code.co_filename)}:{frame.f_lineno}"
