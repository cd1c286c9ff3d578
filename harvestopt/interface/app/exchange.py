"""Work on its way in and out: uploads, a mapping from the command line, and the archive that holds it all.

A model file is never taken from an upload, and an uploaded mapping gets only the files that came with it.
"""

import hashlib
import io
import posixpath
import tempfile
import tomllib
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import msgspec
import tomli_w

import harvestopt
from harvestopt.errors import InputError
from harvestopt.interface.app.choices import Choices, Table, error_files, of_mapping, split_file, with_settings
from harvestopt.interface.app.store import Store, safe_name
from harvestopt.io.decoding import decode
from harvestopt.language import say

Files = Mapping[str, bytes]
"""The contents of some files, by their paths in an upload."""
MAX_BYTES = 50_000_000
"""The most that one upload may take, also when it is unpacked."""
MAX_FILES = 30
COMMAND = "harvestopt advise herd.toml --fit fit.json"
"""The command that gives the app's quota, in the folder of an unpacked archive."""


class _Quotas(msgspec.Struct):
    """The quotas of the user's own, which an archive holds beside the mapping."""

    format: str = "harvestopt.quotas"
    format_version: int = 1
    year: int = 0
    tried: dict[str, float] = {}
    kept: dict[str, dict[str, float]] = {}


def too_large() -> str:
    """The message for an upload past the limits."""
    words = "That is too much. The app opens at most {count} files and {size} MB at a time. Are these the right files?"
    return say(words, count=MAX_FILES, size=MAX_BYTES // 10**6)


def refuse_namesakes(names: Iterable[str]) -> None:
    """Refuse the `names` of one upload if one file would take the place of another."""
    for name, count in Counter(map(str.lower, names)).items():
        if count > 1:
            raise InputError(say("Several files are called {name}. Give each a name of its own.", name=name))


def unpacked(files: Files) -> dict[str, bytes]:
    """Some uploaded `files`, with each zip archive's members in its place."""
    found: dict[str, bytes] = {}
    for name, content in files.items():
        if not name.lower().endswith(".zip"):
            refuse_namesakes([*found, name])
            found[name] = content
            continue
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = [each for each in archive.infolist() if not (each.is_dir() or _is_hidden(each.filename))]
                _check_size(
                    len(found) + len(members), sum(map(len, found.values())) + sum(m.file_size for m in members)
                )
                refuse_namesakes([*found, *(member.filename for member in members)])
                found |= {member.filename: archive.read(member) for member in members}
        except InputError:
            raise
        except Exception as error:  # A damaged archive fails in zipfile, or in any of its decompressors.
            raise _damaged(name, error) from error
    _check_size(len(found), sum(map(len, found.values())))
    if any(name.lower().endswith(".py") for name in found):
        raise _own_model()
    return found


def _is_hidden(path: str) -> bool:
    return PurePosixPath(path).name.startswith(".") or path.startswith("__MACOSX/")


def _check_size(count: int, size: int) -> None:
    if count > MAX_FILES or size > MAX_BYTES:
        raise InputError(too_large())


def _own_model() -> InputError:
    words = (
        "A model of one's own is a program, and the app never runs an uploaded file. If you trust it, start the app "
        "with its mapping: harvestopt app FILE.toml"
    )
    return InputError(say(words))


@cache
def _bundled() -> list[str]:
    return [each["model"] for each in harvestopt.list_models().to_dict()]


def mapping_among(files: Files) -> str | None:
    """The name of the mapping among some `files`, if there is one."""
    names = [name for name in files if name.lower().endswith(".toml")]
    if len(names) > 1:
        raise InputError(say("There are several mappings: {names}. Open one at a time.", names=tuple(names)))
    return next(iter(names), None)


def from_upload(files: Files, name: str) -> Store:
    """A new work from the mapping of that `name` among some uploaded `files`."""
    choices = _choices(name, files[name])
    if choices.model not in _bundled():
        raise _own_model()
    for file, settings in _named(choices):
        # Settings follow the file's name in its path, where Windows would resolve "/../" in them.
        if any(sign in with_settings("", settings) for sign in "/\\"):
            raise InputError(say("The settings after {file} hold a slash, which an upload may not.", file=file))
    written = {table.file for table in choices.tables}

    def content(path: str) -> bytes | None:
        whole = posixpath.normpath(posixpath.join(posixpath.dirname(name), path.replace("\\", "/")))
        # A browser gives no folders, so a file that was picked by itself is known by its name alone.
        last = posixpath.basename(whole)
        is_unique = sum(safe_name(other) == safe_name(last) for other in written | {path}) == 1
        return files.get(whole, files.get(last) if is_unique else None)

    return _stored(Store.named(), choices, content)


def from_file(file: Path) -> Store:
    """The work on a mapping `file` from the command line. While it and its records are unchanged, that goes on."""
    model = harvestopt.load(file, from_mapping=True)
    model.require("advise")
    text = file.read_bytes()
    choices = _choices(str(file), text)
    is_users = any((file.parent / f"{choices.model}{suffix}").resolve() == model.file for suffix in ("", ".py"))
    if is_users or choices.model not in _bundled():
        choices.model = str(model.file)
        choices.is_own_model = True

    @cache
    def content(path: str) -> bytes | None:
        named = file.parent / Path(path).expanduser()
        if not named.is_file():
            return None
        _check_size(1, named.stat().st_size)
        return named.read_bytes()

    digest = hashlib.sha256(bytes(file.resolve()) + text)
    for path in _paths(choices):
        digest.update(content(path) or b"")
    store = Store.named(digest.hexdigest()[:12])
    return store if store.exists else _stored(store, choices, content)


def _choices(name: str, content: bytes) -> Choices:
    try:
        choices = of_mapping(tomllib.loads(decode(content)))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except (ValueError, RecursionError) as error:
        raise _damaged(name, error) from error
    choices.title = choices.title or Path(name).stem
    return choices


def _named(choices: Choices) -> list[tuple[str, dict[str, str]]]:
    """The file and the settings of each table, and of each file of errors, among some `choices`."""
    errors = [split_file(str(each["file"])) for table in choices.tables for each in error_files(table.keys)]
    return [*((table.file, table.settings) for table in choices.tables), *errors]


def _paths(choices: Choices) -> list[str]:
    """Each file that the mapping behind some `choices` names, as it is written there."""
    return list(dict.fromkeys(file for file, _ in _named(choices)))


def _stored(store: Store, choices: Choices, content: Callable[[str], bytes | None]) -> Store:
    """Fill a `store` from a mapping's `choices`. `content` reads a path from that mapping's folder, if it can."""
    contents: dict[str, bytes] = {}
    names: dict[str, str] = {}
    for path in _paths(choices):
        if (found := content(path)) is None:
            words = "The mapping names {file}, which is missing. Open the mapping together with all its files."
            raise InputError(say(words, file=path))
        name = safe_name(path)
        while name.lower() in map(str.lower, contents):
            name = f"_{name}"
        names[path] = name
        contents[name] = found
    quotas = _quotas(content("quotas.json") or b"{}")
    choices.tried = quotas.tried
    choices.kept = quotas.kept
    choices.quota_year = quotas.year
    for table in choices.tables:
        table.file = names[table.file]
    for table in list(choices.tables):
        for error in error_files(table.keys):
            path, settings = split_file(str(error["file"]))
            error["file"] = with_settings(names[path], settings)
            if all(other.file != names[path] for other in choices.tables):
                roles = dict.fromkeys(table.keys["columns"], harvestopt.Survey.ERRORS)
                choices.tables.append(Table(file=names[path], settings=settings, roles=roles))
    for name, found in contents.items():
        store.add(choices, name, found)
    if fit := content("fit.json"):
        store.write(store.fit, fit)
    store.save(choices)
    return store


def _quotas(content: bytes) -> _Quotas:
    try:
        return msgspec.json.decode(content, type=_Quotas)
    except msgspec.MsgspecError as error:
        raise _damaged("quotas.json", error) from error


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(say("{name} is damaged ({cause}). Save it again.", name=name, cause=str(error)))


def archive(store: Store, choices: Choices, mapping: dict[str, Any], has_fit: bool) -> bytes:
    """A zip file of a work: its `mapping` with the records, any model of its own, and the fit if it `has_fit`."""
    files = {f"records/{file}": (store.records / file).read_bytes() for file in _paths(choices)}
    if choices.is_own_model:
        with tempfile.TemporaryDirectory() as folder:
            copies = harvestopt.new_model(Path(folder, Path(choices.model).name), source=choices.model).files
            files |= {copy.name: copy.read_bytes() for copy in copies}
        mapping = {**mapping, "model": copies[0].name}
    if has_fit:
        files["fit.json"] = store.fit.read_bytes()
    files["quotas.json"] = msgspec.json.encode(_Quotas(year=choices.quota_year, tried=choices.tried, kept=choices.kept))
    command = COMMAND if has_fit else COMMAND.partition(" --")[0]
    text = f"# For the quota: {command}\n# To go on: harvestopt app herd.toml\n\n{tomli_w.dumps(mapping)}"
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, each in {"herd.toml": text.encode(), **files}.items():
            packed.writestr(name, each)
    return content.getvalue()
