"""A cluster that fails gets one message. Each is started here, on loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from analyzer.fleet import cluster
from tests.conftest import COMMAND, ROOT

distributed = pytest.importorskip("distributed")
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
COPIES = {
    "missing": ({"__init__.py": "raise ModuleNotFoundError('analyzer')"}, "cannot import this ipa-analyzer"),
    "other": ({"__init__.py": "", "fleet/build.py": "BUILD = '0.0.1'"}, "has ipa-analyzer 0.0.1;"),
}


@pytest.fixture
def dask(tmp_path):
    """`copy` is the package that a scheduler or a worker has."""
    with ExitStack() as stack:

        def start(*command, copy=None, **options):
            folder = tmp_path / copy if copy else ROOT
            for name, text in COPIES[copy][0].items() if copy else ():
                (folder / "analyzer" / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / "analyzer" / name).write_text(text)
            environment = os.environ | {"TMPDIR": str(tmp_path), "PYTHONPATH": str(folder)}
            options = {"stderr": subprocess.DEVNULL, "env": environment, "cwd": folder} | options
            started = stack.enter_context(subprocess.Popen([*map(str, command)], **options))
            stack.callback(started.kill)
            (watchdog := threading.Timer(120, started.kill)).start()
            stack.callback(watchdog.cancel)
            return started

        def scheduler(copy=None):
            file = tmp_path / "scheduler.json"
            flags = ["--port", 0, "--scheduler-file", file, *LOCAL]
            started = start(sys.executable, "-m", "dask", "scheduler", *flags, copy=copy)
            give_up = time.monotonic() + 120
            while not (file.exists() and file.read_text().endswith("}")):
                assert time.monotonic() < give_up
                time.sleep(0.05)
            return started, json.loads(file.read_text())["address"]

        def worker(address, copy=None):
            flags = ["--no-nanny", "--nthreads", 1, *LOCAL]
            return start(sys.executable, "-m", "dask", "worker", address, *flags, copy=copy)

        yield SimpleNamespace(start=start, scheduler=scheduler, worker=worker)


def only_error(text):
    (line,) = [line for line in text.splitlines() if not line.startswith("The scheduler has no workers")]
    assert line.startswith("error: tcp://127.0.0.1:")
    return line


@pytest.mark.parametrize(
    ("listens", "message"), [(True, "answered there within 2 s"), (False, "cannot reach")]
)
def test_a_port_that_is_silent_or_closed(cli, samples, monkeypatch, listens, message):
    monkeypatch.setattr(cluster, "_ANSWER_SECONDS", 2.0)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        done = cli("analyze", samples / "heavy_tail.parquet", "--scheduler", address)
    assert done.status == 2
    assert message in only_error(done.err)


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("who", ["scheduler", "worker"])
def test_a_missing_or_other_copy_is_named(cli, dask, samples, who, copy):
    """The worker joins after the traces are handed in."""
    _, address = dask.scheduler(copy if who == "scheduler" else None)
    if who == "worker":
        dask.worker(address, copy)
    done = cli(
        "analyze", samples / "heavy_tail.parquet", samples / "udp_real.parquet", "--scheduler", address
    )
    assert done.status == 2
    assert f"the {who} " in only_error(done.err)
    assert COPIES[copy][1] in done.err


def test_finished_results_outlive_the_scheduler(dask, samples, tmp_path):
    scheduler, address = dask.scheduler()
    dask.worker(address)
    files = [
        shutil.copy(samples / "udp_real.parquet", tmp_path / f"{number}.parquet") for number in range(40)
    ]
    flags = ["--json", "--scheduler", address, "--summary", tmp_path / "summary"]
    running = dask.start(
        *COMMAND, "analyze", *files, *flags, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    lines = [running.stdout.readline()]
    scheduler.kill()
    reports = [json.loads(line) for line in [*lines, *running.stdout]]
    finished = sum("goodput" in report for report in reports)
    assert (running.wait(), [report["file"] for report in reports]) == (2, list(map(str, files)))
    assert 0 < finished < 40
    assert f"{finished} of 40 traces were finished" in only_error(running.stderr.read())
    assert (tmp_path / "summary").exists()


def test_a_scheduler_that_falls_silent(cli, dask, samples, monkeypatch):
    scheduler, address = dask.scheduler()
    monkeypatch.setattr(cluster, "_ASK_EVERY", 0.0)

    def freeze(notice):
        monkeypatch.setattr(cluster, "_ANSWER_SECONDS", 0.5)
        scheduler.send_signal(signal.SIGSTOP)

    monkeypatch.setattr(cluster.progress, "notice", freeze)
    done = cli("analyze", samples / "heavy_tail.parquet", "--scheduler", address)
    assert done.status == 2
    assert only_error(done.err).endswith("the scheduler has not answered for 0.5 s")
