"""Take the README's picture of the app: `python docs/draw_app.py`. It needs the extra `test`, and Chromium."""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from browser import browsing, running, settled, visit

with tempfile.TemporaryDirectory() as home, running(home) as app, browsing(1280, 920) as context:
    page = visit(context, app.address)
    page.get_by_role("button", name="Try an example").click()
    page.get_by_role("link", name="Estimate the herd").click()
    page.get_by_role("link", name="The quota →").click()
    settled(page)
    page.locator('#numbers .slot[data-tip^="2028"]').hover()
    page.evaluate("scrollTo(0, 0)")
    page.screenshot(path=Path(__file__).with_name("app.png"))
