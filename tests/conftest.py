"""Sorts the tests into three tiers: everyday, slow and exhaustive."""

from collections import Counter

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """An exhaustive test is slow too. Of a family with `every=N`, the everyday cases stay, and one slow case in N."""
    seen = Counter()
    for item in items:
        if not (mark := item.get_closest_marker("exhaustive")):
            continue
        if every := mark.kwargs.get("every"):
            is_slow, family = bool(item.get_closest_marker("slow")), (item.path, item.originalname)
            seen[family] += is_slow
            if not is_slow or seen[family] % every == 1:
                item.own_markers.remove(mark)
        else:
            item.add_marker("slow")


@pytest.fixture
def app_home(tmp_path, monkeypatch):
    """The app keeps its work in a folder of the test's own."""
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "home"))
