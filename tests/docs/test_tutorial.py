import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from harvestopt.cli import main

ROOT = Path(__file__).parents[2]
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "your_herd.md").read_text(encoding="utf-8"), re.DOTALL)
RECORDS, MAPPING, LOW = (text for kind, text in BLOCKS if kind in ("csv", "toml"))


def test_the_page_prints_the_shipped_files():
    assert [(ROOT / "data" / "example" / name).read_text() for name in ("records.csv", "herd.toml")] == [
        RECORDS,
        MAPPING,
    ]


@pytest.mark.slow
def test_the_commands_of_the_page_print_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("records.csv").write_text(RECORDS)
    Path("herd.toml").write_text(MAPPING)
    Path("low.toml").write_text(LOW + "".join(MAPPING.splitlines(keepends=True)[LOW.count("\n") :]))
    printed, shown = "", 0
    for kind, text in BLOCKS:
        for command in text.replace("\\\n", " ").splitlines() if kind == "sh" else ():
            result = CliRunner().invoke(main, shlex.split(command)[1:])
            assert result.exit_code == 0, result.output
            assert all(option in printed for option in re.findall(r"--now \S+", command))
            printed = result.output
        if kind == "text":
            assert " ".join(text.split()) in " ".join(printed.split())
            shown += 1
    assert shown == 3
