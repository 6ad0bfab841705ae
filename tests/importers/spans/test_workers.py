"""A large file of spans is decoded in other processes, with the same result as in this one."""

import os
import subprocess
import sys
from contextlib import closing

import pytest

from analyzer.importers.spans import reader, workers
from tests.conftest import ROOT
from tests.importers.spans.test_formats import plain
from tests.importers.spans.writers import otlp, requests


@pytest.fixture
def started(monkeypatch):
    """The workers that are started, as on two cores."""
    found, start = [], workers._start_worker
    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(workers, "_start_worker", lambda: found.append(start()) or found[-1])
    return found


def test_workers_give_the_same_trace_and_a_small_file_starts_none(read, monkeypatch, started):
    content = "".join(otlp([span]) for span in requests()) + '{"resourceSpans": 7}\n'
    alone = read(content)
    assert started == []
    monkeypatch.setattr(reader, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(reader, "_JOB_BYTES", 1)
    shared = read(content)
    assert (plain(shared), shared.warnings) == (plain(alone), alone.warnings)
    assert shared.skipped == {"lines that cannot be read": 1}
    assert [worker.poll() is not None for worker in started] == [True, True]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads a process's id from /proc")
def test_jobs_run_elsewhere_and_an_error_is_raised_here(started):
    jobs = iter(["/proc/self"] * 9 + ["no such link"])
    results = workers.map_in_processes(os.readlink, jobs)
    assert {int(next(results)) for _ in range(4)} <= {worker.pid for worker in started}
    with pytest.raises(FileNotFoundError, match="no such link"):
        list(results)
    assert all(worker.poll() is not None for worker in started)


def test_a_caller_that_stops_early_leaves_no_worker(started):
    with closing(workers.map_in_processes(abs, iter(range(100)))) as results:
        assert next(results) == 0
    assert [worker.poll() is not None for worker in started] == [True, True]


def test_a_script_with_no_main_guard_runs_once(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "from analyzer.importers.spans import workers\n"
        "workers.cores = lambda: 2\n"
        "print(sum(workers.map_in_processes(abs, iter(range(-9, 0)))))\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("45\n", "")
