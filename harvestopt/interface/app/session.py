"""Shiny's side of one browser tab: which work it shows, and what its actions, uploads and downloads do."""

import asyncio
import contextvars
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from shiny import Inputs, Outputs, Session, reactive, render
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from harvestopt.errors import InputError
from harvestopt.interface.app import exchange, page
from harvestopt.interface.app.choices import Choices
from harvestopt.interface.app.edit_advice import AdviceEditor
from harvestopt.interface.app.edit_records import RecordsEditor, add_records
from harvestopt.interface.app.messages import Problem, problem_of
from harvestopt.interface.app.store import Store
from harvestopt.interface.app.work import READER, Work
from harvestopt.language import LANGUAGES, say, speaking
from harvestopt.model.places import BUNDLED

_DOWNLOADS = {"report": ".html", "workbook": ".xlsx", "archive": ".zip"}


class Desk:
    """The works that are open in any tab. A tab with no work in its address gets the `first`, or else the latest."""

    def __init__(self, first: Store | None) -> None:
        self._first = first
        self._works: dict[Store, Work] = {}
        self._claims: dict[Store, object] = {}

    def _claim(self, store: Store) -> None:
        """Keep other running apps from a `store` for as long as this one runs."""
        if store not in self._claims:
            self._claims[store] = store.claim()

    def work(self, name: str, language: str) -> Work:
        """The work of that `name`. If there is none it is a new one, in that `language`."""
        if name:
            store = Store.named(name)
        else:
            store = self._first or next((store for store, *_ in Store.earlier()), Store.named())
        if store not in self._works:
            self._claim(store)
            self._works[store] = Work(store, store.load() if store.exists else Choices(language=language))
        for other in self._works.values():
            if other.store != store and not (other.listeners or other.is_busy):
                other.worker.stop()
        return self._works[store]

    def delete(self, name: str) -> None:
        """Remove the work of that `name` from the disk, and empty any tab that shows it."""
        store = Store.named(name)
        self._claim(store)
        if work := self._works.get(store):
            work.cancel()
            work.choices = Choices(language=work.choices.language)
            work.update()
        store.delete()


class Visit:
    """One tab's `session`, which opens its works at a `desk`. It is Shiny's server function."""

    def __init__(self, desk: Desk, inputs: Inputs, outputs: Outputs, session: Session) -> None:
        self._desk = desk
        self._session = session
        self._tab: page.Tab | None = None
        self._answered = 0
        self._changes = reactive.Value(0)
        self._redrawing: asyncio.Task[None] | None = None
        self._is_outdated = False
        self._links = {name: session.dynamic_route(name, partial(self._download, name)) for name in _DOWNLOADS}
        session.on_ended(self._leave)

        @outputs(id="page", suspend_when_hidden=False)
        @render.text
        def _() -> str:
            self._changes()
            return page.render(self._tab, self._answered) if self._tab else ""

        @reactive.effect
        @reactive.event(inputs.place)
        async def _place() -> None:
            await self._go(**inputs.place())

        @reactive.effect
        @reactive.event(inputs.action)
        async def _action() -> None:
            await self._act(**inputs.action())

        @reactive.effect
        @reactive.event(inputs.files)
        async def _files() -> None:
            with self._refusing(["open"]):
                exchange.refuse_namesakes(each["name"] for each in inputs.files())
                await self._open({each["name"]: Path(each["datapath"]).read_bytes() for each in inputs.files()})

        @reactive.effect
        @reactive.event(inputs.replacement)
        def _replacement() -> None:
            with self._refusing(["replace", inputs.replaced()]):
                files = {each["name"]: Path(each["datapath"]).read_bytes() for each in inputs.replacement()}
                add_records(self._work, exchange.unpacked(files), inputs.replaced())
                self._work.changed()

    @property
    def _work(self) -> Work:
        assert self._tab
        return self._tab.work

    def _leave(self) -> None:
        if self._tab:
            self._work.listeners.discard(self._outdate)

    def _outdate(self) -> None:
        """Have the tab drawn again. Changes that come while it is drawn are shown together."""
        self._is_outdated = True
        if not self._redrawing or self._redrawing.done():
            self._redrawing = asyncio.create_task(self._redraw(), context=contextvars.Context())

    async def _redraw(self) -> None:
        while self._is_outdated:
            async with reactive.lock():
                self._is_outdated = False
                with reactive.isolate():
                    self._changes.set(self._changes() + 1)
                await reactive.flush()

    @contextmanager
    def _refusing(self, action: list[Any]) -> Iterator[None]:
        """Show the error of an `action` beside its control."""
        tab = self._tab
        assert tab
        tab.refusal = None
        with speaking(tab.work.choices.language):
            try:
                yield
            except Exception as error:
                tab.refusal = action, problem_of(error, tab.work.store.records).text
        self._outdate()

    async def _go(self, work: str = "", step: str = "", language: str = "") -> None:
        """Show a `step` of the `work` with that name, and put both in the tab's address."""
        language = self._work.choices.language if self._tab else re.sub("^n[no]$", "nb", language[:2])
        language = language if language in LANGUAGES else "en"
        refusal = None
        try:
            with speaking(language):
                opened = self._desk.work(work, language)
        except InputError as error:
            opened = self._desk.work("new", language)
            refusal = ["open"], str(error)
        self._leave()
        self._tab = page.Tab(opened, step if step in page.STEPS else page.STEPS[0], refusal, self._links)
        opened.listeners.add(self._outdate)
        opened.update()
        await self._session.send_custom_message("place", {"hash": f"#{opened.store.folder.name}/{self._tab.step}"})

    async def _act(self, action: tuple[Any, ...], values: tuple[Any, ...], number: int) -> None:
        """Carry out the `action` of a control that has these `values`. The page gives each action a `number`."""
        self._answered = number
        name, *arguments = [*action, *values]
        work = self._work
        with self._refusing(list(action)):
            if name == "example":
                await self._open({file.name: file.read_bytes() for file in (BUNDLED / "data" / "example").iterdir()})
            elif name in ("open", "replace"):
                # The page asks for these only when it has held back an upload.
                raise InputError(exchange.too_large())
            elif name == "delete":
                self._desk.delete(*arguments)
            elif name == "fit":
                work.fit()
            elif name == "cancel":
                work.cancel()
            else:
                editor = RecordsEditor(work) if hasattr(RecordsEditor, name) else AdviceEditor(work)
                getattr(editor, name.lstrip("_"))(*arguments)
                work.changed()

    async def _open(self, files: exchange.Files) -> None:
        """Add some `files` of records to the tab's work. With a mapping among them, they are a work of their own."""
        files = exchange.unpacked(files)
        if mapping := exchange.mapping_among(files):
            opening = partial(contextvars.copy_context().run, exchange.from_upload, files, mapping)
            store = await asyncio.get_running_loop().run_in_executor(READER, opening)
            await self._go(store.folder.name)
            return
        add_records(self._work, files)
        self._work.changed()
        await self._go(self._work.store.folder.name)

    def _download(self, name: str, request: Request) -> ASGIApp:
        """The answer to a `request` for the download of that `name`."""

        async def answer(scope: Scope, receive: Receive, send: Send) -> None:
            response = await _file(self._work, name, "show" in request.query_params)
            await response(scope, receive, send)

        return answer


async def _file(work: Work, name: str, is_page: bool) -> Response:
    """The download of that `name` for a `work`. If it `is_page`, the browser shows it and does not save it."""
    content = await (work.archive() if name == "archive" else work.document(name))
    if isinstance(content, Problem):
        return PlainTextResponse(content.text, 409)
    if is_page:
        return Response(content, media_type="text/html")
    with speaking(work.choices.language):
        stem = re.sub(r"\W+", "-", work.choices.title or say("The quota")).strip("-")
    file = quote(f"{stem or 'harvestopt'}{_DOWNLOADS[name]}")
    headers = {"Content-Disposition": f"attachment; filename*=utf-8''{file}"}
    return Response(content, headers=headers, media_type="application/octet-stream")
