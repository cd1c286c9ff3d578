"""Write a file whole or not at all, and never over another unless asked."""

import contextlib
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.notices import Notice, Option

REMEDY = Notice("exists", "Choose another name, or {force}.", force=Option("pass overwrite=True", "add --force"))
"""What to do about a file that exists, where the user can ask for it to be replaced."""
_RENAME = "Choose another name."
_EXISTS = "{path} exists already. {remedy}"


class WriteError(InputError):
    """The system has refused to write a `target`, for some `cause`."""

    def __init__(self, target: object, cause: str | None, remedy: str) -> None:
        super().__init__(f"Cannot write {target}: {cause}. {remedy}")
        self.parts = target, cause, remedy

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), self.parts


@contextlib.contextmanager
def meant_for(path: Path | None) -> Iterator[None]:
    """If a temporary file cannot be written on the way to `path`, name `path` in the error."""
    try:
        yield
    except WriteError as error:
        target, cause, remedy = error.parts
        raise WriteError(path or target, cause, remedy) from error


def check_target(path: Path, *, overwrite: bool = False, remedy: str | Notice = REMEDY) -> None:
    """Refuse a path that cannot take a new file. `remedy` says what to do about one that exists."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(_EXISTS, path=path, remedy=remedy)
    if not os.path.isdir(path.parent):
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is read-only. Choose another folder.")


def write_text(path: Path, text: str | bytes, *, overwrite: bool = False, remedy: str | Notice = REMEDY) -> None:
    """Write text as UTF-8, and bytes as they are. The content goes to a draft, which then takes the file's name."""
    if isinstance(text, str):
        text = text.encode("utf-8", "replace")
    check_target(path, overwrite=overwrite, remedy=remedy)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            with contextlib.suppress(FileNotFoundError):
                draft.chmod(target.stat().st_mode)
            os.replace(draft, target)
        else:
            _claim(draft, target)
    except FileExistsError as error:
        raise InputError(_EXISTS, path=path, remedy=remedy) from error
    except OSError as error:
        raise WriteError(path, error.strerror, "Choose another place.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_all(texts: Mapping[Path, str | bytes]) -> None:
    """Write new files that belong together: all of them, or none."""
    for path in texts:
        check_target(path, remedy=_RENAME)
    with contextlib.ExitStack() as undo:
        for path, text in texts.items():
            write_text(path, text, remedy=_RENAME)
            undo.callback(path.unlink)
        undo.pop_all()


def _claim(draft: Path, target: Path) -> None:
    """Give the `draft` the name `target`, or raise FileExistsError."""
    # Unlike a rename, a link fails if someone has made the file since it was checked.
    try:
        os.link(draft, target)
    except OSError:
        # Some file systems have no links.
        target.touch(exist_ok=False)
        os.replace(draft, target)
