"""A long job says what it is doing, on a terminal only."""

import io
import sys

import pytest

from harvestopt.interface.cli import main, progress


class Screen(io.StringIO):
    encoding = "utf-8"

    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal


@pytest.mark.parametrize(("terminal", "quiet", "shown"), [(True, 0, True), (False, 0, False), (True, 1e9, False)])
def test_the_status_line_is_wiped_before_the_answer(monkeypatch, terminal, quiet, shown):
    screen = Screen(terminal)
    monkeypatch.setattr(progress, "_QUIET", quiet)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(sys, "stdout", screen)
    main(["path", "fishery", "--years", "3", "--end", "free", "--format", "csv"], standalone_mode=False)
    *status, answer = screen.getvalue().split("\r")
    assert any("s] dynamic programming" in line for line in status) == shown
    assert not "".join(status[-1:]).strip() and "\nyear," in f"\n{answer}"
