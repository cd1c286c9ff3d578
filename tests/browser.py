"""The app as a user runs it, and a browser that fails on any request that would leave the machine."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PATIENCE = 120_000
expect.set_options(timeout=PATIENCE)


@contextmanager
def running(home, *arguments, command=(sys.executable, "-m", "harvestopt")):
    """Start the app with its work kept under `home`, and give its process, which has the `address`."""
    environment = os.environ | {"XDG_DATA_HOME": str(home)}
    line = [*command, "app", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            process.address = re.search(r"http://\S+", process.stdout.readline())[0]
            yield process
        finally:
            process.terminate()


@contextmanager
def browsing(width=1366, height=850, locale="en-GB"):
    """A browser's context. It is an error if a page asks another host for anything, or if its script fails."""
    faults = []

    def watch(page):
        page.on("pageerror", lambda error: faults.append(error.message))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("websocket", lambda socket: socket.url.startswith("ws://127.0.0.1:") or faults.append(socket.url))

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        context = browser.new_context(viewport={"width": width, "height": height}, locale=locale)
        context.set_default_timeout(PATIENCE)
        context.on("page", watch)
        context.route(re.compile(r"^(?!http://127\.0\.0\.1:)"), refuse)
        yield context
        browser.close()
    assert not faults, faults


def visit(context, address):
    page = context.new_page()
    page.goto(address)
    expect(page.get_by_role("heading", level=1)).to_be_visible()
    return page


def settled(page):
    """Wait until the server has taken in all that the page has sent, and has nothing left to compute."""
    expect(page.locator('#shell[data-busy="false"]:not([data-waiting])')).to_be_attached()


def upload(page, *files, button="Open files"):
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name=button).first.click()
    chooser.value.set_files(files)
