"""Numbered pieces of work in order, such as a sweep's chunks, computed here or by Dask workers."""

import logging
import os
import pickle
import sys
import tempfile
import threading
import types
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from numbers import Integral
from typing import Any, TypeVar

from harvestopt.analysis.sweeps.records import Rows, Sweeper, SweepRequest
from harvestopt.errors import HarvestoptError, InputError, SolveError
from harvestopt.io.pickling import pickled
from harvestopt.version import __version__

T = TypeVar("T")
MAX_WORKERS = 256
PATIENCE = 30
"""Seconds to wait for a scheduler, and for a worker when it has none."""
_AHEAD = 3
"""Chunks in hand for each worker."""
_ONE_THREAD = threading.Lock()
"""IPOPT and the compiled functions are not thread-safe."""
_cached: dict[str, Callable[[int], Any]] = {}


@dataclass(frozen=True)
class Executor:
    """Where chunks are solved: in this process, by local workers, or by a scheduler's."""

    workers: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.workers, Integral) or not 1 <= self.workers <= MAX_WORKERS:
            raise InputError(f"The number of workers is {self.workers!r}. Give a whole number from 1 to {MAX_WORKERS}.")
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler.strip()):
            raise InputError(f"The scheduler is {self.scheduler!r}. Give its address, as tcp://HOST:8786.")
        if self.scheduler and self.workers > 1:
            raise InputError("A scheduler brings its own workers. Give a scheduler or a number of workers, not both.")
        if (self.scheduler or self.workers > 1) and not find_spec("distributed"):
            raise InputError("Workers and schedulers need Dask. Install it with: pip install 'harvestopt[cluster]'")


def chunks(
    request: SweepRequest, sweeper: Sweeper, executor: Executor, finish: Callable[[int, Rows], T], first: int = 0
) -> Generator[T, None, None]:
    """`finish(number of its first point, rows)` for each chunk from `first` on. Workers run it too, so it pickles."""
    numbers = range(first, -(-len(request.design) // sweeper.chunk))
    return mapped(
        partial(_chunk, sweeper, finish), partial(_sweeping, request, sweeper.sample, finish), numbers, executor
    )


def _chunk(sweeper: Sweeper, finish: Callable[[int, Rows], T], number: int) -> T:
    return finish(number * sweeper.chunk, sweeper.rows(number))


def _sweeping(request: SweepRequest, sample: Any, finish: Callable[[int, Rows], T]) -> Callable[[int], T]:
    return partial(_chunk, request.sweeper(sample), finish)


def mapped(
    work: Callable[[int], T], prepare: Callable[[], Callable[[int], T]], numbers: range, executor: Executor
) -> Generator[T, None, None]:
    """The `work` of each of some `numbers`. A worker gets `prepare`, which pickles, and calls it for its own."""
    workers = min(executor.workers, len(numbers))
    if not numbers or (workers == 1 and not executor.scheduler):
        yield from map(work, numbers)
        return
    with _remote(executor.scheduler) if executor.scheduler else _local(workers) as client:
        yield from _gathered(client, pickled(prepare), numbers)


def _gathered(client: Any, packed: bytes, numbers: range) -> Iterator[Any]:
    token = uuid.uuid4().hex
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Unlike scattered data, a task's result is made again when the worker that held it dies.
        parcel = client.submit(bytes, packed, key=f"request-{token}")
    waiting: deque[Any] = deque()
    sent = 0
    while waiting or sent < len(numbers):
        for number in numbers[sent : sent + max(0, _AHEAD * max(1, len(client.nthreads())) - len(waiting))]:
            key = f"chunk-{token}-{number}"
            waiting.append(client.submit(_work, __version__, token, parcel, number, key=key, priority=-number))
            sent += 1
        yield _result(client, waiting.popleft())


def _result(client: Any, future: Any) -> Any:
    while True:
        try:
            return future.result(timeout=PATIENCE)
        except TimeoutError:
            if future.status == "error":
                raise
            client.wait_for_workers(1, timeout=PATIENCE)


def _work(version: str, token: str, packed: bytes, number: int) -> Any:
    if version != __version__:
        raise InputError(f"A worker has harvestopt {__version__}, and this is {version}. Install the same on all.")
    with _ONE_THREAD:
        if token not in _cached:
            _cached.clear()
            _cached[token] = pickle.loads(packed)()
        return _cached[token](number)


@contextmanager
def _remote(address: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that it printed, as tcp://HOST:8786."
        ) from error
    with client, _reported():
        yield client


@contextmanager
def _local(workers: int) -> Iterator[Any]:
    from unittest.mock import patch

    import dask
    from distributed import Client, LocalCluster

    # A long solve holds the interpreter, and its worker then sends no heartbeat.
    config: dict[str, Any] = {"distributed.scheduler.worker-ttl": None, "distributed.scheduler.http.routes": []}
    with ExitStack() as stack:
        stack.enter_context(_reported())
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="harvestopt-", ignore_cleanup_errors=True))
        stack.enter_context(dask.config.set({**config, "temporary-directory": folder}))
        # A spawned process runs the user's script again, unless it finds none.
        stack.callback(sys.modules.__setitem__, "__main__", sys.modules["__main__"])
        sys.modules["__main__"] = types.ModuleType("__main__")
        # Python clears up after a killed worker, and would warn that it did.
        quiet = [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker:UserWarning"]
        stack.enter_context(patch.dict(os.environ, PYTHONWARNINGS=",".join(filter(None, quiet))))
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            memory_limit=0,
            # Ctrl-C reaches the workers too, and each would print a traceback. They end with this process.
            preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        yield stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


@contextmanager
def _reported() -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        yield
    except HarvestoptError:
        raise
    except (KilledWorker, CancelledError, OSError, ImportError, RuntimeError) as error:
        raise SolveError(
            f"The cluster could not finish the work ({type(error).__name__}: {error}). Check that its scheduler and "
            "its workers run, with enough memory and the same harvestopt, and then run it again."
        ) from error
