"""The folder in which one area's work is kept between runs: its choices, copies of its records, and its fit."""

import hashlib
import json
import re
import secrets
import shutil
import sqlite3
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import msgspec
from platformdirs import user_data_path

from harvestopt.errors import InputError
from harvestopt.files import write_text
from harvestopt.interface.app.choices import Choices
from harvestopt.language import say

_NAME = re.compile(r"[0-9a-f]{12}")


def home() -> Path:
    """The folder of all work, which only its owner can enter."""
    folder = user_data_path("harvestopt", appauthor=False) / "app"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


@dataclass(frozen=True)
class Store:
    """The files of one work, in a `folder`."""

    folder: Path

    @staticmethod
    def named(name: str = "") -> "Store":
        """The store of that `name`, or else a new one. Nothing is written until there is something to keep."""
        return Store(home() / (name if _NAME.fullmatch(name) else secrets.token_hex(6)))

    @staticmethod
    def earlier() -> list[tuple["Store", Choices, datetime]]:
        """Each work that can be opened, with the time of its last change. The latest comes first."""
        found = []
        for file in home().glob("*/choices.json"):
            store = Store(file.parent)
            with suppress(InputError):
                found.append((store, store.load(), datetime.fromtimestamp(file.stat().st_mtime)))
        return sorted(found, key=lambda each: each[2], reverse=True)

    @property
    def records(self) -> Path:
        return self.folder / "records"

    @property
    def fit(self) -> Path:
        return self.folder / "fit.json"

    @property
    def exists(self) -> bool:
        return (self.folder / "choices.json").exists()

    def claim(self) -> sqlite3.Connection:
        """A lock on the work, which holds while it is kept. Refuse if another running app has it."""
        # SQLite locks a file on every system, and lets go of it however the process ends.
        (folder := home() / "locks").mkdir(exist_ok=True)
        lock = sqlite3.connect(folder / self.folder.name, timeout=0)
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            lock.close()
            raise InputError(say("That work is open in another running app. Use that app, or stop it.")) from error
        return lock

    def load(self) -> Choices:
        """The saved choices."""
        try:
            choices = msgspec.convert(json.loads((self.folder / "choices.json").read_bytes()), Choices)
        except (OSError, ValueError, msgspec.ValidationError) as error:
            words = "The work in {folder} cannot be opened ({cause})."
            raise InputError(say(words, folder=str(self.folder), cause=str(error))) from error
        if choices.format_version != 1:
            raise InputError(say("A later release saved this work. Upgrade harvestopt."))
        return choices

    def save(self, choices: Choices) -> None:
        """Keep some `choices`, whole or not at all."""
        self.write(self.folder / "choices.json", json.dumps(msgspec.to_builtins(choices)).encode())

    def add(self, choices: Choices, name: str, content: bytes) -> None:
        """Keep a file of records under a `name`, and note its digest in the `choices`."""
        self.write(self.records / name, content)
        choices.digests[name] = hashlib.sha256(content).hexdigest()

    def write(self, file: Path, content: bytes) -> None:
        """Write or replace one of its own files."""
        try:
            self.records.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            words = "The work cannot be saved in {folder} ({cause})."
            raise InputError(say(words, folder=str(self.folder), cause=error.strerror)) from error
        write_text(file, content, overwrite=True)

    def delete(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def safe_name(name: str) -> str:
    """The last part of a file's `name`, in signs that every system allows and that start no setting."""
    last = re.split(r"[/\\]", name)[-1]
    path = Path(re.sub(r"[^\w .,()+-]", "_", last).strip(" .") or "records")
    return f"{path.stem[:80]}{path.suffix[:10]}"
