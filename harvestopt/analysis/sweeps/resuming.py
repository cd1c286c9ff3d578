"""A file that grows piece by piece, and can be taken up again after a kill.

Beside it lies a journal: the inputs' fingerprint, and then a line for each piece with its size, its checksum and a
note. A piece is on disk before its line is written. The journal goes when the file is finished.
"""

import hashlib
import json
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from harvestopt.errors import InputError
from harvestopt.files import REMEDY
from harvestopt.model.traversal import opened, parts_first
from harvestopt.notices import Notice, Option
from harvestopt.version import __version__

_AFRESH = Notice(
    "afresh",
    "Choose another name, or start afresh with {force}.",
    force=Option("overwrite=True and without resume=True", "--force and without --resume"),
)
_TITLE = b"harvestopt sweep "
_VERSION = b"2 "
"""Of the journal. Release 1's has no number, and its notes lack the codes of the rows' reasons."""
_NO_EFFECT = frozenset(
    {"place", "file", "origin", "tables", "published", "conditions", "estimates", "doc", "label", "source", "log"}
)
"""Fields of the records that no row depends on."""


def fingerprint(*inputs: Any) -> str:
    """Changes with any digit of the equations, the parameters, the design, the options or the solver."""
    root = (__version__, *inputs)
    digests: dict[int, bytes] = {}
    for node in parts_first(root):
        own, parts = opened(node, _NO_EFFECT)
        digests[id(node)] = hashlib.sha256(b"".join([own, *(digests[id(part)] for part in parts)])).digest()
    return digests[id(root)].hex()


def journal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.resume")


def check_resumable(path: Path, force: bool) -> None:
    if os.path.lexists(path) and not force and not journal_of(path).is_file():
        raise InputError("{path} exists already, and is no unfinished sweep. {remedy}", path=path, remedy=REMEDY)


@dataclass(frozen=True)
class ResumableFile:
    path: Path
    file: BinaryIO
    journal: BinaryIO
    notes: list[Any]
    """Those of the pieces that an earlier run left."""

    def add(self, text: str, note: Any = None) -> None:
        piece = text.encode("utf-8", "replace")
        with _writing(self.path):
            self.file.write(piece)
            self.file.flush()
            os.fsync(self.file.fileno())
            self.journal.write(json.dumps([len(piece), zlib.crc32(piece), note]).encode() + b"\n")
            self.journal.flush()

    def finish(self, text: str) -> None:
        with _writing(self.path):
            self.file.write(text.encode("utf-8", "replace"))
            self.file.flush()
            os.fsync(self.file.fileno())
            self.journal.close()
            journal_of(self.path).unlink(missing_ok=True)


@contextmanager
def open_resumable(path: Path, inputs: str, *, force: bool = False, resume: bool = False) -> Iterator[ResumableFile]:
    """Go on with an unfinished file of the same inputs. `force` replaces any other, unless `resume` forbids it."""
    check_resumable(path, force)
    first = _TITLE + _VERSION + inputs.encode() + b"\n"
    with ExitStack() as stack:
        with _writing(path):
            journal = stack.enter_context(_opened(journal_of(path)))
            _lock(journal, path)
            found = journal.readline(len(first))
            notes: list[Any] = []
            if not found.startswith(_TITLE[: len(found)]):
                raise InputError(f"{journal_of(path)} is not a sweep's journal. Move it, or choose another name.")
            # A table is written last, so its file stays empty while its journal grows.
            begun = path.exists() and (path.stat().st_size > 0 or journal_of(path).stat().st_size > len(first))
            file = stack.enter_context(_opened(path))
            try:
                if begun and found.strip() and not found.startswith(_TITLE + _VERSION):
                    raise InputError(
                        "{path} was begun by another release of harvestopt, and only that release can finish it. "
                        "It is left as it is. {remedy}",
                        path=path,
                        remedy=_AFRESH,
                    )
                if begun and found != first and (found or not force):
                    raise InputError(
                        "{path} is an unfinished sweep with other inputs: its model, parameters, points, options, "
                        "format or version differ. Repeat its own command to finish it. {remedy}",
                        path=path,
                        remedy=_AFRESH,
                    )
                notes = _intact(file, journal, path) if begun and found else []
            except InputError:
                if resume or not force:
                    raise
            if not notes:
                file.seek(0)
                file.truncate()
                journal.seek(0)
                journal.write(first)
            file.truncate()
            journal.truncate()
        yield ResumableFile(path, file, journal, notes)


def _intact(file: BinaryIO, journal: BinaryIO, path: Path) -> list[Any]:
    """The notes of the whole pieces. Both files are left at the end of the last of them."""
    notes: list[Any] = []
    while True:
        ends, line = (file.tell(), journal.tell()), journal.readline()
        if not line.endswith(b"\n"):
            break
        try:
            size, checksum, note = json.loads(line)
            piece = file.read(size)
        except (ValueError, TypeError):
            break
        if len(piece) < size and notes:
            break
        if zlib.crc32(piece) != checksum:
            words = "{path} was changed after its sweep stopped, and cannot be resumed. {remedy}"
            raise InputError(words, path=path, remedy=_AFRESH)
        notes.append(note)
    file.seek(ends[0])
    journal.seek(ends[1])
    return notes


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    path.touch()
    file = path.open("r+b")
    try:
        yield file
    finally:
        with _writing(path):
            file.close()


def _lock(journal: BinaryIO, path: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another sweep is writing {path}. Wait for it, or choose another name.") from None
        except OSError:
            # Some network file systems have no locks.
            return


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Mend that, and run the same command again."
        ) from error
