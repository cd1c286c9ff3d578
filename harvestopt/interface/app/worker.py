"""A process for the fits and the advice. The page stays alive beside it, and ending it stops any solve at once."""

import asyncio
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from harvestopt.interface.app.messages import Problem, problem_of
from harvestopt.language import say, speaking

Progress = tuple[str, int, int]
"""What is being done, how much of it is done, and how much there is."""
_PAUSE = 0.2
"""The fewest seconds between two reports of progress."""


class StoppedError(Exception):
    """The process was stopped before its job was done."""


class Worker:
    """Runs one job at a time. Its process starts when it is needed. Errors may name files in a `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._turn = asyncio.Lock()
        self._running: tuple[Any, Connection] | None = None
        self._stops = 0

    async def call(
        self, language: str, job: Callable, *arguments: Any, listener: Callable[[Progress], object] | None = None
    ) -> Any:
        """What a `job` gives for some `arguments` in a `language`, or else its `Problem`.

        A job that has a `listener` takes one more argument, to which it reports its progress.
        """
        stops = self._stops
        async with self._turn:
            if self._stops != stops:
                raise StoppedError
            if not self._running:
                context = multiprocessing.get_context("spawn")
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs, self._folder), daemon=True)
                process.start()
                theirs.close()
                self._running = process, ours
            running = self._running
            _, pipe = running
            try:
                pipe.send((language, job, arguments, bool(listener)))
                while True:
                    is_last, message = await asyncio.to_thread(pipe.recv)
                    if is_last:
                        return message
                    if listener:
                        listener(message)
            except (EOFError, OSError) as error:
                if self._running is not running:
                    raise StoppedError from error
                self.stop()
                with speaking(language):
                    return Problem(say("The calculation ended unexpectedly. The computer may be short of memory."))

    def stop(self) -> None:
        """End the process, whatever it is doing, and drop the jobs that wait for it."""
        self._stops += 1
        if self._running:
            process, _ = self._running
            self._running = None
            process.kill()
            process.join()


def _serve(pipe: Connection, folder: Path) -> None:
    """Run the jobs that come through a `pipe`, for as long as the app runs."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The page shows a result's warnings itself.
    warnings.simplefilter("ignore")
    threading.Thread(target=_end_with_parent, daemon=True).start()
    reported = 0.0

    def progress(*state: Any) -> None:
        nonlocal reported
        if time.monotonic() > reported + _PAUSE:
            reported = time.monotonic()
            pipe.send((False, state))

    while True:
        try:
            language, job, arguments, reports = pipe.recv()
        except EOFError:
            return
        with speaking(language):
            try:
                result = job(*arguments, *[progress] * reports)
            except Exception as error:
                result = problem_of(error, folder)
        pipe.send((True, result))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(0)
