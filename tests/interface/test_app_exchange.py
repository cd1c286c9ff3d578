"""Work on its way in and out of the app: uploads, archives and mappings from the command line."""

import asyncio
import io
import tomllib
import zipfile

import pytest
from app_work import AREAS, COUNTS, EXAMPLE, opened, uploaded

from harvestopt import InputError
from harvestopt.interface.app import exchange
from harvestopt.interface.app.choices import Choices
from harvestopt.interface.app.edit_records import add_records
from harvestopt.interface.app.store import Store
from harvestopt.interface.app.work import Work

pytestmark = pytest.mark.usefixtures("app_home")


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in files.items():
            archive.writestr(name, each)
    return content.getvalue()


@pytest.mark.parametrize(
    "entry",
    [
        'file = "{secret}"',
        'file = "../../../../secret.csv#header=1"',
        'file = "~/secret.csv"',
        'file = "records.csv"\ncolumns.count = {{ is = "count", error = {{ file = "{secret}" }} }}',
    ],
)
def test_an_uploaded_mapping_gets_no_file_from_outside(tmp_path, monkeypatch, entry):
    monkeypatch.setenv("HOME", str(tmp_path))
    secret = tmp_path / "secret.csv"
    secret.write_text("year,count\n2020,1\n")
    mapping = f'model = "counted_herd"\n[[table]]\n{entry.format(secret=secret)}\n'
    with pytest.raises(InputError, match=r"secret\.csv, which is missing"):
        exchange.from_upload({**EXAMPLE, "herd.toml": mapping.encode()}, "herd.toml")
    assert Store.earlier() == []


def test_an_upload_is_never_a_model_and_never_leaves_its_folder(tmp_path):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    mapping = EXAMPLE["herd.toml"].replace(b"two_sex_herd", bytes(tmp_path / "mine.py"))
    with pytest.raises(InputError, match="never runs"):
        exchange.from_upload({**EXAMPLE, "herd.toml": mapping}, "herd.toml")
    with pytest.raises(InputError, match="never runs"):
        exchange.unpacked({"work.zip": zipped({**EXAMPLE, "two_sex_herd.py": ""})})
    with pytest.raises(InputError, match="50 MB"):
        exchange.unpacked({"work.zip": zipped({"zeros.csv": bytes(50_000_001)})})
    with pytest.raises(InputError, match=r"work\.zip is damaged"):
        exchange.unpacked({"work.zip": zipped(EXAMPLE)[:-30]})
    work = Work(Store.named(), Choices())
    add_records(work, exchange.unpacked({"work.zip": zipped({"../../../out#sheet=1.csv": AREAS})}))
    assert [file.parent for file in tmp_path.rglob("out*")] == [work.store.records]
    assert not (tmp_path / "ran").exists()


def test_a_mapping_comes_back_from_its_archive_as_it_went_in():
    written = tomllib.loads(EXAMPLE["herd.toml"].decode())
    work = Work(store := exchange.from_upload(EXAMPLE, "herd.toml"), store.load())
    files = exchange.unpacked({"work.zip": asyncio.run(archived(work))})
    written["table"][0]["file"] = "records/records.csv"
    assert tomllib.loads(files["herd.toml"].decode()) == {**written, "language": "en"}
    assert files["records/records.csv"] == EXAMPLE["records.csv"]
    again = exchange.from_upload({f"folder/{name}": each for name, each in files.items()}, "folder/herd.toml")
    assert again.load().digests == work.choices.digests


async def archived(work):
    work.update()
    try:
        return await work.archive()
    finally:
        work.worker.stop()


def test_the_command_line_goes_on_with_a_mapping_until_it_changes(tmp_path):
    for name, content in EXAMPLE.items():
        (tmp_path / name).write_bytes(content)
    store = exchange.from_file(tmp_path / "herd.toml")
    assert exchange.from_file(tmp_path / "herd.toml") == store and not store.load().is_own_model
    (tmp_path / "records.csv").write_bytes(EXAMPLE["records.csv"] + b"2026/2027,1,1,1,,,,\n")
    assert exchange.from_file(tmp_path / "herd.toml") != store


@pytest.mark.parametrize("file", ["a.csv#sheet=x/../../b.csv", r"a.csv#sheet=x\..\..\b.csv"])
def test_uploaded_settings_hold_no_path(file):
    with pytest.raises(InputError, match="slash"):
        uploaded('shot = "shot"', file=file)


def test_files_of_one_name_are_refused():
    with pytest.raises(InputError, match=r"Several files are called a\.csv"):
        opened(**{"north/a_csv": COUNTS, "south/a_csv": COUNTS})
    with pytest.raises(InputError, match=r"Several files are called a\.csv"):
        exchange.unpacked({"a.csv": b"", "more.zip": zipped({"a.csv": ""})})
