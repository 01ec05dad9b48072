"""A real Dask scheduler and two workers, as processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from optimizer.errors import InputError, SteadyflowError
from optimizer.files import Document
from steadyflow.experiments import Run
from steadyflow.experiments.engine import cluster
from steadyflow.experiments.engine.conduct import Experiment, conduct
from steadyflow.experiments.engine.pool import LocalPool, open_pool
from steadyflow.experiments.sweep.grid import read_sweep
from tests.steadyflow.experiments.jobs import draw, hang_once, wait_for

distributed = pytest.importorskip("distributed")
ROOT = Path(__file__).parents[4]
SWEEP = {
    "networks": "waxman:6",
    "workload": {"kind": "flows", "requests": 12, "critical_ratio": 1},
    "policies": "examples/least_loaded.py",
    "seeds": 4,
}


@pytest.fixture
def dask(tmp_path):
    """The scheduler's address, its process, and the workers' processes."""
    processes, contact = [], tmp_path / "scheduler.json"

    def start(program, *options):
        shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.{program}", *shared, "--scheduler-file", contact]
        environment = {**os.environ, "PYTHONPATH": str(ROOT), "DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        processes.append(subprocess.Popen([*command, *options], env=environment, cwd=tmp_path))

    try:
        start("dask_scheduler", "--port", "0")
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        for _ in range(2):
            start("dask_worker", "--nthreads", "1", "--no-nanny")
        address = json.loads(contact.read_text())["address"]
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[0], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def rows_of(runs, directory, pool):
    rows = []
    conclusion = conduct(Experiment("", runs, lambda results, _: rows.extend(results)), directory, pool)
    return conclusion, [{name: row[name] for name in row if not name.endswith("_ms")} for row in rows]


def kill_when_hanging(folder, victim=None):
    def kill():
        wait_for((folder / "hanging").exists)
        os.kill(victim or int((folder / "hanging").read_text()), signal.SIGKILL)

    folder.mkdir()
    threading.Thread(target=kill, daemon=True).start()
    return Run(hang_once, {"folder": str(folder)}, seed=99)


def test_a_killed_worker_loses_no_result_and_a_killed_scheduler_no_finished_one(dask, tmp_path):
    address, scheduler, workers = dask
    sweep = read_sweep(Document(SWEEP, folder=ROOT))
    runs = [kill_when_hanging(tmp_path / "first"), *sweep.runs()]
    conclusion, on_cluster = rows_of(runs, tmp_path / "cluster", open_pool(None, address))
    assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}
    assert (conclusion.complete, len(on_cluster)) == (True, 5)
    assert on_cluster == rows_of(runs, tmp_path / "local", LocalPool(1))[1]

    runs = [Run(draw), kill_when_hanging(tmp_path / "second", scheduler.pid), Run(draw, seed=1)]
    runs = [Run(run.function, run.parameters, run.seed, timed=True) for run in runs]
    conclusion, rows = rows_of(runs, tmp_path / "lost", open_pool(None, address))
    assert "scheduler" in conclusion.stopped
    assert (rows, conclusion.failures) == ([{"seed": 0, **draw(0)}], [])


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(SteadyflowError, match="no Dask scheduler answers"):
            open_pool(None, f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_bad_use(monkeypatch):
    with pytest.raises(InputError, match="not an address"):
        open_pool(None, "nonsense://")
    with pytest.raises(InputError, match="--workers"):
        open_pool(2, "nonsense://")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install '\.\[cluster\]'"):
        open_pool(None, "nonsense://")
