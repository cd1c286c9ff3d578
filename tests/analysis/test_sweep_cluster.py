"""Real processes: workers on the loopback address, and sweeps that are killed."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

import harvestopt
from harvestopt.analysis.sweeps import executor

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")]
PROGRAM = [sys.executable, "-m", "harvestopt"]
SWEEP = [*PROGRAM, "sweep", "moose", "--regime", "LOF", "--vary", "p=40:400:24000"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def whole():
    return subprocess.run([*SWEEP, "--format", "csv"], capture_output=True, check=True)


@pytest.fixture
def begun():
    """Start a sweep, and give its process once a chunk is saved."""
    processes = []

    def start(*options):
        process = subprocess.Popen(
            [*SWEEP, "--output", "out.csv", *options], stderr=subprocess.PIPE, start_new_session=True
        )
        processes.append(process)
        journal = Path("out.csv.resume")
        while not journal.exists() or journal.read_bytes().count(b"\n") < 3:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
        return process

    yield start
    for process in processes:
        process.kill()
        process.wait()
        process.stderr.close()


@pytest.mark.parametrize(
    ("stop", "status", "workers"), [("SIGKILL", -9, "1"), ("SIGINT", 130, "1"), ("SIGINT", 130, "2")]
)
def test_a_stopped_sweep_resumes(whole, begun, stop, status, workers):
    process = begun("--workers", workers)
    os.killpg(process.pid, getattr(signal, stop))
    assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == status
    resumed = subprocess.run([*SWEEP, "--output", "out.csv", "--resume"], capture_output=True, check=True)
    assert resumed.stderr.startswith(b"Resuming out.csv after")
    assert b"Switch point at p = 115.38" in resumed.stderr
    assert Path("out.csv").read_bytes() == whole.stdout
    assert os.listdir() == ["out.csv"]


def test_a_killed_worker_changes_nothing(whole, begun):
    process = begun("--workers", "2")
    parent = psutil.Process(process.pid)
    workers = [child for child in parent.children() if "--multiprocessing-fork" in child.cmdline()]
    assert len(workers) == 2
    assert {c.laddr.ip for each in (parent, *workers) for c in each.net_connections()} == {"127.0.0.1"}
    workers[0].kill()
    assert Path("out.csv.resume").exists()
    assert (process.communicate()[1], process.returncode) == (whole.stderr, 0)
    assert Path("out.csv").read_bytes() == whole.stdout


@pytest.mark.exhaustive
def test_a_scheduler_with_a_threaded_worker_runs_a_model_that_has_no_file():
    script = """
import sys, harvestopt
model = harvestopt.Model()
p = model.parameter("p", 1.0)
X, Y = model.stock("X", initial=60), model.control("Y", bounds=(0, None))
model.next(X, X + X * (1 - X / 100) - Y)
model.discount(0.1)
model.regime("owner", maximize=p * Y - Y**2 / 100)
executors = [{}, {"scheduler": sys.argv[1]}, {"workers": 2}]
alone, *others = (model.sweep(p="1:2:6", years=3, **executor).to_dict() for executor in executors)
print([other == alone for other in others], {row["status"] for row in alone["rows"]})
"""
    # The script has no guard for __main__, as users' scripts often have none.
    Path("script.py").write_text(script)
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=4, host="127.0.0.1", scheduler_kwargs=options) as local:
        done = subprocess.run([sys.executable, "script.py", local.scheduler_address], capture_output=True, text=True)
        with Client(local, set_as_default=False) as client:
            cached = client.run(lambda: executor._prepared.cache_info().currsize)
    assert done.stdout == "[True, True] {'optimal'}\n", done.stderr
    assert list(cached.values()) == [1]


def test_a_missing_scheduler_or_one_without_workers_is_told(monkeypatch):
    monkeypatch.setattr(executor, "PATIENCE", 2)
    fishery = harvestopt.load("fishery")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(harvestopt.InputError, match="No Dask scheduler answers"):
            fishery.sweep(r=[0.4], years=2, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=options) as empty,
        pytest.raises(harvestopt.SolveError, match="could not finish"),
    ):
        fishery.sweep(r=[0.4], years=2, scheduler=empty.scheduler_address)
