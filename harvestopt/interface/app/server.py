"""Serve the app on the loopback address, to those who know its secret."""

import html
import os
import secrets
import socket
import webbrowser
from collections.abc import Callable
from pathlib import Path

import uvicorn
from htmltools import HTMLDependency
from shiny import App, Inputs, Outputs, Session, ui
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.routing import Mount
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from harvestopt.errors import InputError
from harvestopt.files import write_text
from harvestopt.interface.app import exchange, jobs
from harvestopt.interface.app.session import Desk, Visit
from harvestopt.interface.app.store import Store, home
from harvestopt.interface.app.work import READER

HOST = "127.0.0.1"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'; "
        "form-action 'none'; base-uri 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
"""With these the browser itself loads nothing from elsewhere, and tells no one the address."""


class Guard:
    """Lets a request or a socket reach an `app` only if it has the `secret`, and is meant for this `port`."""

    def __init__(self, app: ASGIApp, secret: str, port: int) -> None:
        self._app = app
        self._secret = secret.encode()
        self._hosts = [f"{name}:{port}".removesuffix(":80") for name in (HOST, "localhost")]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        headers = Headers(scope=scope)
        answer = self._app
        if not self._is_ours(scope["path"], headers):
            if scope["type"] == "websocket":
                return await send({"type": "websocket.close"})
            answer = PlainTextResponse("Open the whole address that harvestopt app printed.", 403)
        elif "transfer-encoding" in headers or int(headers.get("content-length", 0)) > exchange.MAX_BYTES:
            answer = PlainTextResponse(exchange.too_large(), 413)
        await answer(scope, receive, send_with_headers)

    def _is_ours(self, path: str, headers: Headers) -> bool:
        """Whether a request has the secret in its `path`, and `headers` that name no other site."""
        host = headers.get("host")
        has_secret = secrets.compare_digest(path[1:].partition("/")[0].encode(), self._secret)
        return has_secret and host in self._hosts and headers.get("origin", f"http://{host}") == f"http://{host}"


def application(first: Store | None) -> App:
    """The Shiny app, which opens with the `first` work if there is one. Its page has no theme, and so no web font."""
    page = ui.TagList(
        ui.head_content(
            ui.tags.title("harvestopt"),
            ui.tags.meta(name="viewport", content="width=device-width, initial-scale=1"),
            ui.tags.link(rel="icon", href="icon.svg"),
            ui.tags.link(rel="stylesheet", href="app.css"),
        ),
        # This empty version displaces Shiny's spinners, whose inline script the browser would refuse.
        HTMLDependency("shiny-busy-indicators", "1000"),
        ui.div(id="page", class_="page-output"),
        ui.div(ui.input_file("files", None, multiple=True), ui.input_file("replacement", None), hidden=True),
        ui.tags.script(src="app.js"),
    )
    desk = Desk(first)

    def visit(inputs: Inputs, outputs: Outputs, session: Session) -> None:
        Visit(desk, inputs, outputs, session)

    return App(page, visit, static_assets=Path(__file__).with_name("static"))


def serve(file: Path | None, port: int, opens_browser: bool, announce: Callable[[str], object]) -> None:
    """Run the app until it is interrupted.

    Parameters
    ----------
    file : Path or None
        A mapping to start from. It is copied, and never changed.
    port : int
        The port, or 0 for any that is free.
    opens_browser : bool
        Whether to open the user's browser.
    announce : callable
        It is given the address, once that is listened on.
    """
    first = exchange.from_file(file) if file else None
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        raise InputError(f"Port {port} cannot be used ({error.strerror}). Give another --port, or none.") from error
    # A file in the working folder would go before the ready model of the same name.
    os.chdir(home())
    secret = secrets.token_urlsafe(24)
    port = listener.getsockname()[1]
    address = f"http://{HOST}:{port}/{secret}/"
    announce(address)
    if opens_browser:
        _open(address)
    READER.submit(jobs.model_of, "two_sex_herd")
    guarded = Guard(Starlette(routes=[Mount(f"/{secret}", application(first))]), secret, port)
    options = uvicorn.Config(guarded, log_level="warning", lifespan="off", timeout_graceful_shutdown=1)
    uvicorn.Server(options).run([listener])


def _open(address: str) -> None:
    """Open an `address` in the browser by way of a private file, since other users can read a command's arguments."""
    file = home() / "open.html"
    write_text(file, f'<meta http-equiv="refresh" content="0; url={html.escape(address)}">', overwrite=True)
    webbrowser.open(file.as_uri())
