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
from functools import lru_cache
from importlib.util import find_spec
from numbers import Integral
from typing import Any, TypeVar

from harvestopt.errors import HarvestoptError, InputError, SolveError
from harvestopt.io.pickling import pickled
from harvestopt.version import __version__

T = TypeVar("T")
MAX_WORKERS = 256
PATIENCE = 30
"""Seconds to wait for a scheduler, and for a worker when it has none."""
_AHEAD = 3
"""The number of pieces that each worker has in hand."""
_ONE_THREAD = threading.Lock()
"""IPOPT and the compiled functions are not thread-safe."""


@dataclass(frozen=True)
class Executor:
    """Where the work is done: in this process, by so many local `workers`, or by those of a `scheduler`."""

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


def mapped(
    work: Callable[[int], T], prepare: Callable[[], Callable[[int], T]], numbers: range, executor: Executor
) -> Generator[T, None, None]:
    """The result of `work` for each of some `numbers`, in their order, computed where the `executor` says.

    `work` need not pickle. A worker is sent `prepare`, which must, and calls it once to get its own `work`.
    """
    workers = min(executor.workers, len(numbers))
    if not numbers or (workers == 1 and not executor.scheduler):
        yield from map(work, numbers)
        return
    cluster = _remote(executor.scheduler) if executor.scheduler else _local(workers)
    with _reported(), cluster as client:
        yield from _gathered(client, pickled(prepare), numbers)


def _gathered(client: Any, packed: bytes, numbers: range) -> Iterator[Any]:
    """The workers' results in order. Only a few pieces are sent ahead, so that finished ones do not pile up."""
    token = uuid.uuid4().hex
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Unlike scattered data, a task's result is made again when the worker that held it dies.
        parcel = client.submit(bytes, packed, key=f"request-{token}")
    waiting: deque[Any] = deque()
    for number in numbers:
        key = f"chunk-{token}-{number}"
        waiting.append(client.submit(_work, __version__, parcel, number, key=key, priority=-number))
        while len(waiting) >= _AHEAD * max(1, len(client.nthreads())):
            yield _result(client, waiting.popleft())
    for future in waiting:
        yield _result(client, future)


def _result(client: Any, future: Any) -> Any:
    """Wait for a `future` for as long as the cluster has a worker."""
    while True:
        try:
            return future.result(timeout=PATIENCE)
        except TimeoutError:
            if future.status == "error":
                raise
            client.wait_for_workers(1, timeout=PATIENCE)


def _work(version: str, packed: bytes, number: int) -> Any:
    """What a worker runs for each piece."""
    if version != __version__:
        raise InputError(f"A worker has harvestopt {__version__}, and this is {version}. Install the same on all.")
    with _ONE_THREAD:
        return _prepared(packed)(number)


@lru_cache(maxsize=1)
def _prepared(packed: bytes) -> Any:
    return pickle.loads(packed)()


def _remote(address: str) -> Any:
    """A client of the scheduler at an `address`."""
    from distributed import Client

    try:
        return Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that it printed, as tcp://HOST:8786."
        ) from error


@contextmanager
def _local(workers: int) -> Iterator[Any]:
    """A client of so many new `workers` on this machine. They listen on the loopback address only."""
    import dask
    from distributed import Client, LocalCluster

    # A long solve holds the interpreter, and its worker then sends no heartbeat.
    config: dict[str, Any] = {"distributed.scheduler.worker-ttl": None, "distributed.scheduler.http.routes": []}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="harvestopt-", ignore_cleanup_errors=True))
        stack.enter_context(dask.config.set({**config, "temporary-directory": folder}))
        # A spawned process runs the user's script again, unless it finds none.
        stack.callback(sys.modules.__setitem__, "__main__", sys.modules["__main__"])
        sys.modules["__main__"] = types.ModuleType("__main__")
        # The workers inherit the environment, which Dask changes too. It is put back when they have ended.
        stack.callback(os.environ.update, dict(os.environ))
        stack.callback(os.environ.clear)
        # Python clears up after a killed worker, and would warn that it did.
        quiet = [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker:UserWarning"]
        os.environ["PYTHONWARNINGS"] = ",".join(filter(None, quiet))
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
    """Turn a failure of the cluster into a SolveError."""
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
