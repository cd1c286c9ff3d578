"""The CSV reader."""

import pytest

from harvestopt.errors import InputError
from harvestopt.tables.table import read_table


def test_a_spreadsheet_export_is_read_with_its_row_numbers(tmp_path):
    file = tmp_path / "t.csv"
    file.write_bytes('\ufeff Name ,VALUE,doc,\r\n\r\nK, 5 , "big, wide",\r\n,,,\r\nr,1\r\n'.encode())
    table = read_table(file)
    assert table.headers == ("name", "value", "doc")
    assert [row.cells for row in table.rows] == [
        {"name": "K", "value": "5", "doc": "big, wide"},
        {"name": "r", "value": "1", "doc": ""},
    ]
    assert table.place(table.rows[1], "value") == f"{file}, row 5, column value"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"name,Name\n", "row 1: Two columns"),
        (b"name,value\ns,0,95\n", "row 2, column 3: '95' is under no heading"),
        (b'name,value\ns,1\nr,"2\n', "row 3: .*quotes"),
        ("name,value\nbjørn,1\n".encode("latin-1"), "not UTF-8"),
        (b"name;value\ns;1\n", "no column 'name'.*commas"),
        (None, "cannot be opened"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, content, message):
    file = tmp_path / "t.csv"
    if content is not None:
        file.write_bytes(content)
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read_table(file).require("name", "value")
