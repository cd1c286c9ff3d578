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
from contextlib import ExitStack, contextmanager, nullcontext, suppress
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
"""The version of the journal's format. A journal of another version, or with none, is not resumed."""
_NO_EFFECT = frozenset(
    {"place", "file", "origin", "tables", "published", "conditions", "estimates", "doc", "label", "source", "log"}
)
"""Fields of the records that no row depends on."""


def fingerprint(*inputs: Any) -> str:
    """A hash of the `inputs`, which changes with any digit of the equations, the points, the options or the solver."""
    root = (__version__, *inputs)
    digests: dict[int, bytes] = {}
    for node in parts_first(root):
        own, parts = opened(node, _NO_EFFECT)
        digests[id(node)] = hashlib.sha256(b"".join([own, *(digests[id(part)] for part in parts)])).digest()
    return digests[id(root)].hex()


def journal_of(path: Path) -> Path:
    """The journal of the file at `path`."""
    return path.with_name(f"{path.name}.resume")


def check_resumable(path: Path, force: bool) -> None:
    """Refuse a `path` that exists and has no journal, unless `force` allows it to be replaced."""
    if os.path.lexists(path) and not force and not journal_of(path).is_file():
        raise InputError("{path} exists already, and is no unfinished sweep. {remedy}", path=path, remedy=REMEDY)


@dataclass(frozen=True)
class ResumableFile:
    """An open file, with its journal."""

    path: Path
    file: BinaryIO
    journal: BinaryIO
    notes: list[Any]
    """The notes of the pieces that an earlier run left."""

    def add(self, text: str, note: Any = None) -> None:
        """Append a piece of `text`, and record it in the journal with a `note` of JSON data."""
        with _writing(self.path):
            piece = self._append(text)
            self.journal.write(json.dumps([len(piece), zlib.crc32(piece), note]).encode() + b"\n")
            self.journal.flush()

    def finish(self, text: str) -> None:
        """Append the last piece of `text`, and remove the journal."""
        with _writing(self.path):
            self._append(text)
            self.journal.close()
            journal_of(self.path).unlink(missing_ok=True)

    def _append(self, text: str) -> bytes:
        piece = text.encode("utf-8", "replace")
        self.file.write(piece)
        self.file.flush()
        os.fsync(self.file.fileno())
        return piece


@contextmanager
def open_resumable(path: Path, inputs: str, *, force: bool = False, resume: bool = False) -> Iterator[ResumableFile]:
    """Open the file at `path`, and go on with it if it is unfinished and has the same fingerprint of its `inputs`.

    `force` replaces any other file. With `resume` too, it does not replace an unfinished one.
    """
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
            # With `force` alone, a file that cannot be resumed is started afresh.
            with suppress(InputError) if force and not resume else nullcontext():
                if begun and (found or not force):
                    _check_inputs(path, found, first)
                    notes = _intact(file, journal, path)
            if not notes:
                file.seek(0)
                file.truncate()
                journal.seek(0)
                journal.write(first)
            file.truncate()
            journal.truncate()
        yield ResumableFile(path, file, journal, notes)


def _check_inputs(path: Path, found: bytes, wanted: bytes) -> None:
    """Refuse to resume a file if the first line that was `found` in its journal is not the `wanted` one."""
    if found.strip() and not found.startswith(_TITLE + _VERSION):
        words = "{path} was begun by another release of harvestopt, and only that release can finish it. "
        raise InputError(words + "It is left as it is. {remedy}", path=path, remedy=_AFRESH)
    if found != wanted:
        raise InputError(
            "{path} is an unfinished sweep with other inputs: its model, parameters, points, options, "
            "format or version differ. Repeat its own command to finish it. {remedy}",
            path=path,
            remedy=_AFRESH,
        )


def _intact(file: BinaryIO, journal: BinaryIO, path: Path) -> list[Any]:
    """The notes of the whole pieces. Both files are left at the end of the last of them."""
    notes: list[Any] = []
    while True:
        file_end = file.tell()
        journal_end = journal.tell()
        line = journal.readline()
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
    file.seek(file_end)
    journal.seek(journal_end)
    return notes


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """A file for reading and writing, which is made if it is missing. Closing it can fail on a full disk."""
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
    """Report a failure to write as an InputError."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Mend that, and run the same command again."
        ) from error
