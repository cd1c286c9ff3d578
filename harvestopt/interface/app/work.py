"""One area's work: its choices, and the results that follow from them.

The results form a chain: the reading, the herd, the quotas and their gains. Each is remembered with the arguments from
which it came. After a change, the first one whose arguments differ is computed again, and then the next, until all
agree. Only the fit waits to be asked for.
"""

import asyncio
import contextvars
import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

from harvestopt.errors import HarvestoptError
from harvestopt.interface.app import exchange, jobs, reading
from harvestopt.interface.app.choices import Choices
from harvestopt.interface.app.messages import Problem, problem_of
from harvestopt.interface.app.store import Store
from harvestopt.interface.app.worker import Progress, StoppedError, Worker
from harvestopt.language import say, speaking

READER = ThreadPoolExecutor(1)
"""The thread that reads tables and models. There is one, because both change the state of the whole process."""
Stage = tuple[str, tuple[Any, ...]]
"""The name of a result, and the arguments from which it is computed."""


class Work:
    """The `choices` that are kept in a `store`, with their results.

    Attributes
    ----------
    shown : dict
        The last good result of each stage. It may be of earlier choices, which `state` tells.
    assumptions : dict
        Those of the last mapping that could be checked, so that a bad one can be seen and put right.
    listeners : set
        The functions to call when anything has changed.
    progress : tuple or None
        How far the fit has come, while it runs.
    """

    def __init__(self, store: Store, choices: Choices) -> None:
        self.store = store
        self.choices = choices
        self.shown: dict[str, Any] = {}
        self.assumptions: dict[str, Any] = {}
        self.listeners: set[Callable[[], object]] = set()
        self.progress: Progress | None = None
        self.worker = Worker(store.records)
        self._outcomes: dict[str, tuple[tuple[Any, ...], Any]] = {}
        """For each stage, its last arguments and what they gave: a result, a `Problem` or None."""
        self._model = ""
        """The model that the results are of."""
        self._fitting: str | None = None
        """The choices that are to be fitted, until the fit ends."""
        self._failure: tuple[jobs.Inputs, Problem] | None = None
        self._task: asyncio.Task[None] | None = None

    def _stages(self) -> Iterator[Stage]:
        """The stages that the present choices call for, in order. The next follows only on a good result."""
        choices = self.choices
        if not choices.tables:
            return
        yield "reading", (self.store.records, reading.request(choices), choices.language)
        read = self._outcomes["reading"][1]
        if isinstance(read, Problem) or not read.inputs:
            return
        if self._fitting:
            yield "fit", (read.inputs, self.store.fit)
        version = self.store.fit.stat().st_mtime_ns if self.store.fit.exists() else 0
        fitted = jobs.Fitted(read.inputs, self.store.fit, version)
        yield "herd", (fitted, choices.language)
        if not isinstance(self._outcomes["herd"][1], jobs.Herd):
            return
        with speaking(choices.language):
            keys = json.dumps(choices.advice_keys())
        arguments = fitted, keys, choices.language, json.dumps([choices.tried, choices.kept, choices.quota_year])
        yield "quotas", arguments
        if read.about["regimes"] and isinstance(self._outcomes["quotas"][1], jobs.Quotas):
            yield "gains", arguments

    def _survey(self) -> tuple[dict[str, Any], Stage | None]:
        """The outcomes that agree with the present choices, and the first stage whose outcome does not."""
        current: dict[str, Any] = {}
        for name, arguments in self._stages():
            if name not in self._outcomes or self._outcomes[name][0] != arguments:
                return current, (name, arguments)
            current[name] = self._outcomes[name][1]
        return current, None

    def state(self, stage: str) -> str:
        """Whether what is `shown` of a `stage` is "current", is "updating", or is "outdated" until the user acts."""
        current, due = self._survey()
        if stage in current:
            return "current" if current[stage] is not None and not isinstance(current[stage], Problem) else "outdated"
        return "updating" if due else "outdated"

    def problem(self, stage: str) -> Problem | None:
        """What keeps a `stage` from a result under the present choices, if its own job says so."""
        current, _ = self._survey()
        if stage == "herd" and self._failure and getattr(current.get("reading"), "inputs", None) == self._failure[0]:
            return self._failure[1]
        return current[stage] if isinstance(current.get(stage), Problem) else None

    @property
    def is_busy(self) -> bool:
        return bool(self._survey()[1])

    def changed(self) -> None:
        """Save the choices, and bring the results up to date. A fit of other records is cancelled."""
        if self._fitting and self._fitting != reading.request(self.choices):
            self.cancel()
        try:
            if self.choices.tables or self.store.exists:
                self.store.save(self.choices)
        finally:
            self.update()

    def update(self) -> None:
        """Compute whatever is due, in the background."""
        if not self.choices.tables:
            self.shown.clear()
            self._outcomes.clear()
        if not self._task or self._task.done():
            # The task outlives the tab that starts it, and so takes none of that tab's context.
            self._task = asyncio.create_task(self._catch_up(), context=contextvars.Context())
        self._tell()

    def fit(self) -> None:
        """Start a fit of the present choices."""
        self._fitting = reading.request(self.choices)
        self._failure = None
        self.progress = "", 0, 1
        self.update()

    def cancel(self) -> None:
        """Stop the fit, if one runs."""
        if self._fitting:
            self._fitting = None
            self.progress = None
            self.worker.stop()
        self._tell()

    async def _settled(self, stage: str) -> bool:
        """Wait while a `stage` is updating, and tell whether it is then current."""
        while self.state(stage) == "updating":
            await asyncio.sleep(0.05)
        return self.state(stage) == "current"

    async def document(self, form: str) -> str | bytes | Problem:
        """The "report" or the "workbook", as that `form` says, for the present choices."""
        while await self._settled("quotas"):
            # Cancelling a fit also stops this job, which then starts again.
            with suppress(StoppedError):
                return await self.worker.call(self.choices.language, jobs.document, *self._outcomes["quotas"][0], form)
        with speaking(self.choices.language):
            return Problem(say("There is no quota for the present records and choices."))

    async def archive(self) -> bytes | Problem:
        """The zip file of the whole work."""
        has_fit = await self._settled("herd")
        read = self.shown.get("reading")
        with speaking(self.choices.language):
            if not (read and read.mapping):
                return Problem(say("The records must be in order first."))
            mapping = {
                "model": read.model,
                **self.choices.advice_keys(),
                **reading.located(read.mapping, Path("records")),
            }
            packing = partial(exchange.archive, self.store, self.choices, mapping, has_fit)
            try:
                return await asyncio.get_running_loop().run_in_executor(READER, packing)
            except HarvestoptError as error:
                return problem_of(error, self.store.records)

    async def _catch_up(self) -> None:
        while due := self._survey()[1]:
            name, arguments = due
            try:
                outcome = await self._compute(name, arguments)
            except StoppedError:
                continue
            if name == "fit":
                self._failure = (arguments[0], outcome) if outcome else None
                self._fitting = None
                self.progress = None
            else:
                self._outcomes[name] = arguments, outcome
                if isinstance(outcome, reading.Reading) and outcome.model:
                    self._forget_other_models(outcome.model)
                if outcome is not None and not isinstance(outcome, Problem):
                    self.shown[name] = outcome
                if name == "reading" and self.state(name) == "current" and (outcome.assumptions or not outcome.mapping):
                    self.assumptions = deepcopy(outcome.assumptions)
            self._tell()
        # Choices that cannot be fitted end the wish to fit them.
        self._fitting = None
        self.progress = None
        self._tell()

    def _forget_other_models(self, model: str) -> None:
        """Drop the results of any other than this `model`, in whose names and units they would be shown."""
        if model != self._model:
            self._model = model
            self.assumptions = {}
            for stage in ("herd", "quotas", "gains"):
                self.shown.pop(stage, None)
                self._outcomes.pop(stage, None)

    async def _compute(self, name: str, arguments: tuple[Any, ...]) -> Any:
        language = self.choices.language
        if name == "reading":
            try:
                return await asyncio.get_running_loop().run_in_executor(READER, reading.read, *arguments)
            except Exception as error:
                with speaking(language):
                    return problem_of(error, self.store.records)
        if name == "fit":
            return await self.worker.call(language, jobs.fit, *arguments, listener=self._report)
        if name == "herd":
            return await self.worker.call(language, jobs.herd, arguments[0])
        return await self.worker.call(language, {"quotas": jobs.quotas, "gains": jobs.gains}[name], *arguments)

    def _report(self, progress: Progress) -> None:
        if self._fitting:
            self.progress = progress
            self._tell()

    def _tell(self) -> None:
        for listener in list(self.listeners):
            listener()
