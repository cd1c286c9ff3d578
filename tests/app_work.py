"""Records for the tests of the app, and works that have read them with no browser."""

from pathlib import Path

from harvestopt.interface.app import exchange, page, reading
from harvestopt.interface.app.choices import Choices
from harvestopt.interface.app.edit_records import RecordsEditor, add_records
from harvestopt.interface.app.store import Store
from harvestopt.interface.app.work import Work

EXAMPLE = {file.name: file.read_bytes() for file in (Path(__file__).parents[1] / "data" / "example").iterdir()}


AREAS = "year,code,name,shot,count\n" + "".join(
    f"{year},{code},{name},{code + year % 10},{100 * code + year % 7}\n"
    for year in range(2020, 2025)
    for code, name in ((1, "Øst"), (2, "Vest"), (4, "Nord"))
)


COUNTS = "year,shot,count\n2020,10,100\n2021,11,110\n2022,12,120\n2023,,125\n"


def read(work):
    """Read a work's tables at once, as its background task would."""
    found = work.shown["reading"] = reading.read(work.store.records, reading.request(work.choices), "en")
    work.assumptions = found.assumptions or work.assumptions
    for step in page.STEPS:
        assert "failed unexpectedly" not in page.render(page.Tab(work, step, links={"archive": ""}), 0)
    return found


def opened(**files):
    work = Work(Store.named(), Choices())
    add_records(work, {name.replace("_csv", ".csv"): text.encode() for name, text in files.items()})
    return work, RecordsEditor(work), read(work)


def uploaded(columns, top="", file="a.csv", **files):
    mapping = f'model = "counted_herd"\n{top}\n[[table]]\nfile = \'{file}\'\nyear = "year"\ncolumns = {{ {columns} }}\n'
    files = {"h.toml": mapping, "a.csv": COUNTS} | {f"{name}.csv": text for name, text in files.items()}
    store = exchange.from_upload({name: text.encode() for name, text in files.items()}, "h.toml")
    work = Work(store, store.load())
    return work, RecordsEditor(work), read(work)
