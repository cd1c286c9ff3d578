"""Write a file whole or not at all, and never over another unless asked."""

import contextlib
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.notices import Notice, Option

_RENAME = "Choose another name."
REMEDY = Notice("exists", "Choose another name, or {force}.", force=Option("pass overwrite=True", "add --force"))


class WriteError(InputError):
    """The system has refused to write a `target`, for some `cause`."""

    def __init__(self, target: object, cause: str | None, remedy: str) -> None:
        super().__init__(f"Cannot write {target}: {cause}. {remedy}")
        self.parts = target, cause, remedy

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), self.parts


@contextlib.contextmanager
def meant_for(path: Path | None) -> Iterator[None]:
    """Name the `path` in the error of a temporary file that is written on the way to it."""
    try:
        yield
    except WriteError as error:
        raise WriteError(path or error.parts[0], *error.parts[1:]) from error


def check_target(path: Path, *, overwrite: bool = False, remedy: str | Notice = _RENAME) -> None:
    """Refuse a path that cannot take a new file. `remedy` says what to do about one that exists."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError("{path} exists already. {remedy}", path=path, remedy=remedy)
    if not os.path.isdir(path.parent):
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is read-only. Choose another folder.")


def write_text(path: Path, text: str | bytes, *, overwrite: bool = False, remedy: str | Notice = _RENAME) -> None:
    """Write text as UTF-8, and bytes as they are."""
    check_target(path, overwrite=overwrite, remedy=remedy)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(text.encode("utf-8", "replace") if isinstance(text, str) else text)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            with contextlib.suppress(FileNotFoundError):
                draft.chmod(target.stat().st_mode)
            os.replace(draft, target)
        else:
            _claim(draft, target)
    except FileExistsError as error:
        raise InputError("{path} exists already. {remedy}", path=path, remedy=remedy) from error
    except OSError as error:
        raise WriteError(path, error.strerror, "Choose another place.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_all(texts: Mapping[Path, str | bytes]) -> None:
    """Write new files that belong together: all of them, or none."""
    for path in texts:
        check_target(path)
    with contextlib.ExitStack() as undo:
        for path, text in texts.items():
            write_text(path, text)
            undo.callback(path.unlink)
        undo.pop_all()


def _claim(draft: Path, target: Path) -> None:
    # Unlike a rename, a link fails if someone has made the file since it was checked.
    try:
        os.link(draft, target)
    except OSError:
        # Some file systems have no links.
        target.touch(exist_ok=False)
        os.replace(draft, target)
