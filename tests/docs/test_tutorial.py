import re
import runpy
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from harvestopt.interface.cli import main

ROOT = Path(__file__).parents[2]
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "your_herd.md").read_text("utf-8"), re.DOTALL))
NUMBER = re.compile(r"\d[\d,]*\d")


def test_the_page_prints_the_shipped_files():
    shipped = [(ROOT / "data" / "example" / name).read_text() for name in ("records.csv", "herd.toml")]
    assert shipped == [BLOCKS["csv"], BLOCKS["toml"]]
    text, truth = runpy.run_path(str(ROOT / "benchmarks" / "simulated_records.py"))["simulate"]()
    assert text == BLOCKS["csv"] and round(truth) == 739


@pytest.mark.slow
def test_the_command_of_the_page_prints_what_it_shows(monkeypatch):
    """Another machine's rounding gives other draws, so the numbers agree to the sampling error."""
    monkeypatch.chdir(ROOT / "data" / "example")
    result = CliRunner().invoke(main, shlex.split(BLOCKS["sh"])[1:])
    assert result.exit_code == 0 and not result.stderr, result.output
    pattern = r"\s+".join(NUMBER.sub(r"([\\d,]+)", word) for word in BLOCKS["text"].split())
    printed, shown = (
        [int(n.replace(",", "")) for n in found]
        for found in (re.search(pattern, result.stdout).groups(), NUMBER.findall(BLOCKS["text"]))
    )
    assert printed == pytest.approx(shown, rel=0.06, abs=8)
