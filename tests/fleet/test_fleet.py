"""Many traces, here and on Dask."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import polars as pl
import pytest

import analyzer
from analyzer.importers import ahead
from tests.conftest import COMMAND


@pytest.fixture
def runs(samples, tmp_path):
    (tmp_path / "runs").mkdir()
    for seed in range(8):
        analyzer.simulate(samples / "three_senders.toml", tmp_path / "runs" / f"{seed}.parquet", seed=seed)
    return tmp_path / "runs"


def reports(out):
    return [json.loads(line) for line in out.splitlines()]


def test_one_bad_file_does_not_lose_the_rest(cli, runs, tmp_path):
    (runs / "3.parquet").write_bytes(b"PAR1 and nothing more")
    (runs / "notes.md").write_text("not a trace")
    done = cli("analyze", runs, runs / "[01].parquet", "--json", "--no-replay", "--summary", tmp_path / "all")
    lines, summary = reports(done.out), pl.read_parquet(tmp_path / "all")
    assert done.status == 2
    assert [line["file"] for line in lines] == [str(runs / f"{seed}.parquet") for seed in range(8)]
    assert ["error" in line for line in lines] == [seed == 3 for seed in range(8)]
    assert lines[5] == analyzer.analyze(runs / "5.parquet", replay=False).to_dict()
    assert "passed over 1" in done.err
    assert (len(summary), summary["error"].count()) == (7 * 3 + 1, 1)
    assert summary.filter(file=lines[5]["file"])["goodput"].to_list() == lines[5]["goodput"]["per_node"]


def test_an_empty_folder_is_named(cli, tmp_path):
    assert (
        cli("analyze", tmp_path).err
        == f"error: {tmp_path}: this folder holds no file that could be a trace\n"
    )


@pytest.mark.parametrize("in_order", [True, False])
def test_a_head_start_changes_nothing(cli, samples, tmp_path, monkeypatch, in_order):
    rows = pl.read_parquet(samples / "udp_real.parquet")
    (rows if in_order else rows.reverse()).write_parquet(tmp_path / "trace", row_group_size=5000)
    plain = cli("analyze", tmp_path / "trace", "--json", "--no-replay", "--flow", "80")
    monkeypatch.setattr(ahead, "_LARGE_BYTES", 0)
    monkeypatch.setattr(ahead, "_HELD_BYTES", 10**7)
    assert cli("analyze", tmp_path / "trace", "--json", "--no-replay", "--flow", "80").out == plain.out
    assert "apply only to captures" in plain.err


@pytest.mark.usefixtures("few_replays")
def test_runs_of_one_system_are_pooled(cli, runs, samples):
    *each, pooled = reports(cli("analyze", runs, "--json", "--pool").out)
    gradients = np.array([one["ipa"]["gradient"] for one in each])
    assert pooled["ipa"]["gradient"] == pytest.approx(gradients.mean(axis=0))
    assert pooled["ipa"]["standard_error"] == pytest.approx(gradients.std(axis=0, ddof=1) / 8**0.5)
    widths = [np.subtract(one["slope"]["high"], one["slope"]["low"]).sum() for one in (pooled, *each)]
    assert widths[0] < min(widths[1:])
    assert "Pooled over 8 traces" in cli("analyze", runs, "--pool", "--no-replay").out
    assert "another system" in cli("analyze", runs, samples / "udp_real.parquet", "--pool", "--no-replay").err


def test_each_trace_gets_a_page_of_its_own(cli, samples, tmp_path):
    (tmp_path / "heavy_tail.parquet").write_bytes((samples / "heavy_tail.parquet").read_bytes())
    files = [samples / "heavy_tail.parquet", tmp_path / "heavy_tail.parquet"]
    assert cli("analyze", *files, "--html", tmp_path / "one.html").status == 2
    assert cli("analyze", *files, "--html", tmp_path, "--no-replay").status == 0
    assert len(list(tmp_path.glob("*.html"))) == 2


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition):
    give_up = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < give_up
        time.sleep(0.02)
    return found


def test_dask_gives_the_local_results_though_a_worker_is_killed(cli, runs, tmp_path):
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    (runs / "9.parquet").touch()
    command = ["analyze", runs, "--json", "--to", "10s"]
    address = f"tcp://127.0.0.1:{free_port()}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*command, **options):
            options = {"stderr": subprocess.DEVNULL, "env": os.environ | {"TMPDIR": str(tmp_path)}} | options
            started = stack.enter_context(subprocess.Popen([*map(str, command)], **options))
            stack.callback(started.kill)
            return started

        dask = [sys.executable, "-m", "dask"]
        scheduler = start(*dask, "scheduler", "--port", address.rpartition(":")[2], *local)
        client = stack.enter_context(distributed.Client(address, timeout=120, set_as_default=False))
        workers = [
            start(*dask, "worker", address, "--no-nanny", "--nthreads", 1, "--name", f"w{n}", *local)
            for n in (0, 1)
        ]
        client.wait_for_workers(2, timeout=120)
        for one in (scheduler, *workers):
            assert {link.laddr.ip for link in psutil.Process(one.pid).net_connections()} == {"127.0.0.1"}

        victim = next(key for key, one in client.scheduler_info()["workers"].items() if one["name"] == "w0")
        running = start(*COMMAND, *command, "--scheduler", address, stdout=subprocess.PIPE, text=True)
        wait_for(lambda: client.processing()[victim])
        workers[0].kill()
        remote = running.communicate(timeout=200)[0]
    assert running.returncode == 2
    assert len(reports(remote)) == 9
    assert remote == cli(*command).out


def test_without_dask_the_extra_is_named(cli, samples, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = cli("analyze", samples / "heavy_tail.parquet", "--scheduler", "tcp://127.0.0.1:1")
    assert done.status == 2
    assert "extra 'cluster'" in done.err
