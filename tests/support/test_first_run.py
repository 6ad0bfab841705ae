"""Kernels compiled ahead, in other processes."""

import json
import os
import signal
import subprocess
import sys
import time

import numba
import pytest

from analyzer.cli.demo import SAMPLES
from analyzer.support.compiling import plans, workers
from analyzer.support.threads import cores
from benchmarks import make_plans
from tests.conftest import COMMAND, ROOT

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


@pytest.mark.parametrize("kind", SAMPLES)
def test_the_plans_are_up_to_date(kind):
    def types(plan):
        return {
            name: (
                entry["module"],
                {numba.typeof(tuple(map(plans.example, call))) for call in entry["calls"]},
            )
            for name, entry in plan.items()
        }

    assert types(plans.read()[kind]) == types(make_plans.record(kind)), "run `make plans`"


def test_only_what_the_input_surely_needs_is_compiled_ahead():
    def plan(names):
        return {name: {"size": ord(name)} for name in names}

    def after(calls):
        crew = workers.Crew()
        crew.plans, crew.called, crew.taken = (
            [plan("abcd"), plan("abe"), plan("xyabf")],
            list(calls),
            set(calls),
        )
        return "".join(name for name, _ in crew.waiting())

    assert [after(calls) for calls in ("", "?", "a", "ac", "x", "af", "a?c")] == [
        *("", "", "b", "bd", "abfy", "b", "bd")
    ]


HAND_OVER = """
import time
from analyzer.support.compiling import plans, workers

name = "analyzer.trace.attempts._look_ahead"
entry = plans.read()["flow"][name]
stale = entry | {"module": "analyzer.gone", "size": 10**6}
plans.read = lambda: {"flow": {"first": entry, "stale": stale, name: entry}}
workers.cores = lambda: 2
with workers.allowed(True):
    workers.note_call("first")
    while name not in workers._crew.taken:
        time.sleep(0.01)
    from analyzer.trace.attempts import _look_ahead

    _look_ahead(*map(plans.example, entry["calls"][0]))
    print(len(_look_ahead.stats.cache_hits), len(_look_ahead.stats.cache_misses))
"""


def test_what_a_worker_compiles_is_not_compiled_again_and_a_stale_entry_is_passed_over(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", HAND_OVER]
    assert subprocess.check_output(command, cwd=ROOT, env=environment, timeout=100).split() == [b"1", b"0"]


@pytest.fixture
def first_run(samples, tmp_path):
    """Starts the command with the cache `tmp_path`, and gives it and its first worker."""
    psutil = pytest.importorskip("psutil")
    if cores() < 2:
        pytest.skip("one core gets no workers")
    started = []

    def start():
        command = [*COMMAND, "analyze", samples / "udp_real.parquet", "--no-replay", "--json"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        running = psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment)
        started.append(running)
        while running.poll() is None and not (children := running.children()):
            time.sleep(0.01)
        return running, children[0] if children else None

    yield start
    for running in started:
        if running.poll() is None:
            running.kill()
        running.communicate()


def is_over(process):
    psutil = pytest.importorskip("psutil")
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_for(condition):
    give_up = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.01)


def test_a_first_run_whose_worker_dies_answers_like_a_later_one(first_run, cli, samples, tmp_path):
    running, worker = first_run()
    wait_for(lambda: len(list(tmp_path.rglob("*.nbc"))) > 3)
    worker.kill()
    out, err = running.communicate(timeout=200)
    assert (running.returncode, b"Traceback" in err, is_over(worker)) == (0, False, True)
    later, worker = first_run()
    assert (later.communicate(timeout=200), worker) == ((out, b""), None)
    usual = cli("analyze", samples / "udp_real.parquet", "--no-replay", "--json")
    assert json.loads(out) == json.loads(usual.out)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_worker_ends_with_the_command(first_run, number, status):
    running, worker = first_run()
    running.send_signal(number)
    assert running.wait() == status
    wait_for(lambda: is_over(worker))
