"""Derivatives by the minimum timeout, against reruns of the same script and of real Linux."""

import json

import numpy as np
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from benchmarks.tcp_slopes import real_slope
from tests.importers.capture.build import together
from tests.importers.capture.reading import save
from tests.tcp.test_exchanges import clients
from tests.tcp.timelines import full_link, sender


@pytest.fixture
def ask(tmp_path):
    return lambda content, question=analyzer.analyze, **choices: question(
        save(tmp_path / "capture", content), **choices
    )


@pytest.fixture
def lossy(samples):
    return samples / "tcp_lossy.pcap.gz"


@pytest.fixture(scope="module")
def lossy_analysis(samples):
    return analyzer.analyze(samples / "tcp_lossy.pcap.gz")


def apart(minimums):
    return together(
        *(
            sender(["loss"], minimum=minimum, calm=calm, until=60_000, client=("10.0.0.1", port))
            for port, (minimum, calm) in enumerate(zip(minimums, (7, 19), strict=True))
        )
    )


def test_one_flow_follows_renewal_theory(ask):
    """A cycle of 21 round trips and a timer delivers 42 segments."""
    found, cycle = ask(sender(["loss"], until=60_000)), 21 * 0.05 + 0.25
    truth = -42_000 / cycle**2
    assert found.parameters.timeout == (0.2,)
    for gradient in (found.ipa.gradient, found.ipa.local, found.ipa.long_run.gradient, found.slope.gradient):
        assert gradient == approx((truth,), rel=0.02)
    assert found.slope.together.value == approx(0.2 * truth, rel=0.02)


def test_flows_on_separate_paths_each_pay_for_their_own_minimum(ask):
    found = ask(apart((200, 200)))
    for node, (shorter, longer) in enumerate([((160, 200), (240, 200)), ((200, 160), (200, 240))]):
        low, high = (ask(apart(minimums)).goodput.total for minimums in (shorter, longer))
        assert found.ipa.gradient[node] == approx((high - low) / 0.08, rel=0.15)
        assert found.slope.low[node] < (high - low) / 0.08 < found.slope.high[node]


def test_on_a_full_link_the_others_take_the_room(ask):
    found = ask(full_link(0))
    jacobian = np.array(found.ipa.jacobian)
    assert (jacobian.diagonal() < 0).all()
    assert (jacobian[~np.eye(8, dtype=bool)] > 0).all()
    assert jacobian.sum(axis=0) == approx(found.ipa.gradient)
    assert abs(jacobian.sum()) < abs(jacobian.trace()) / 3
    assert found.ipa.long_run.together.high > -0.01 * found.goodput.total  # The link's bytes do not change.


@pytest.mark.parametrize("connections", [1, 4])
def test_a_client_that_waits_for_its_answers_asks_less(ask, connections):
    found = ask(clients(200, connections))
    low, high = (ask(clients(minimum, connections)).goodput.total for minimum in (160, 240))
    assert found.ipa.long_run.together.value == approx((high - low) / 0.4, rel=0.1)
    assert np.sum(found.ipa.jacobian, axis=0) == approx(found.ipa.gradient)


def test_fewer_spurious_timeouts_fire_by_the_density_of_stalls_at_the_timer(ask):
    found = ask(sender([260, 290, 400, 600], calm=60))
    assert found.ipa.gradient == approx((2 * 1000 / 0.05 / found.duration,))
    assert found.slope.together.value > 0


def test_an_event_moves_with_the_losses_before_it_and_with_its_own_back_off(ask):
    script = ["loss", 900, "loss"]
    before, after = (ask(sender(script, minimum=minimum), analyzer.events) for minimum in (200, 202))
    assert before["event"].to_list() == ["needed_timeout", *["spurious_timeout"] * 2, "needed_timeout"]
    shifts = before[before.columns[-1]].to_numpy()
    assert shifts == approx((after["time"] - before["time"]).to_numpy() / 0.002, abs=0.01)
    assert shifts.tolist() == [1, 2, 4, 2]


def test_one_direction_gives_the_cause_and_no_derivative(ask):
    found = ask([packet for packet in sender([400] * 4).packets if packet.size])
    assert (found.ipa, found.slope) == (None, None)
    assert "shows no ACKs" in found.verdict.reasons[0]


def test_the_sample_agrees_with_its_real_reruns(lossy, lossy_analysis):
    runs = json.loads(lossy.with_name("tcp_lossy.json").read_text())["runs"]
    found = lossy_analysis
    truth = real_slope(runs)[0] * found.goodput.total
    assert found.slope.together.value == approx(truth, abs=0.08 * found.goodput.total)
    assert found.ipa.long_run.together.low < truth < found.ipa.long_run.together.high < 0
    assert (found.warnings, found.audit.exchanges, found.verdict.level) == ((), None, "trusted")


def test_the_slope_is_that_of_whatif(lossy, lossy_analysis):
    low, high = (analyzer.whatif(lossy, scale=scale).gain.value for scale in (0.8, 1.2))
    assert lossy_analysis.slope.together.value == approx((high - low) / 0.4, rel=0.1)


def test_one_senders_minimum_can_be_set(cli, lossy):
    runs = json.loads(lossy.with_name("tcp_lossy.json").read_text())["runs"]
    real = np.mean([run["per_sender"][0] for run in runs if run["minimums"] == [0.8, 0.2, 0.2]])
    report = json.loads(cli("whatif", lossy, "--set", "198.51.100.11:*=800ms", "--json").out)
    assert report["timeout"][:4] == [0.8, 0.8, 0.2, 0.2]
    assert report["predicted"]["per_node"][1] == approx(real, rel=0.35)
    assert report["predicted"]["per_node"][5] >= report["observed"]["per_node"][5]


def test_the_first_screen_has_each_senders_derivative_and_the_commands_name_every_peer(cli, lossy):
    report = cli("analyze", lossy, "--jacobian", "--events").out
    first_screen = [line.split()[0] for line in report.splitlines()[:24] if " to " in line]
    assert {"#2", "#4", "#6", "all"} <= set(first_screen)
    assert 'peers="203.0.113.11 203.0.113.12 203.0.113.13"' in report
    assert "This is the Jacobian" in report
    assert "needed_timeout" in report
    assert "if timer is" not in report


def test_events_are_written(cli, lossy, lossy_analysis, tmp_path):
    cli("events", lossy, "-o", tmp_path / "events.parquet")
    assert len(pl.read_parquet(tmp_path / "events.parquet")) == sum(lossy_analysis.audit.timeouts)


def test_runs_are_pooled_although_their_clients_picked_other_ports(cli, tmp_path):
    runs = [
        save(tmp_path / f"run{port}", sender(["loss"], calm=calm, until=20_000, client=("10.0.0.1", port)))
        for port, calm in ((40_000, 10), (50_000, 20))
    ]
    *each, pooled = map(json.loads, cli("analyze", *runs, "--pool", "--json").out.splitlines())
    assert pooled["nodes"][0].startswith("10.0.0.1:*>")
    assert pooled["ipa"]["gradient"] == approx([np.mean([run["ipa"]["gradient"] for run in each])])
    assert pooled["slope"]["together"]["value"] == approx(0.2 * pooled["slope"]["gradient"][0])


def test_many_nodes_get_their_local_derivatives_without_the_jacobian(ask):
    flows = together(*(sender(["loss"], calm=60, client=("10.0.0.1", port)) for port in range(65)))
    without, whole = ask(flows), ask(flows, jacobian=True)
    assert without.ipa.jacobian is None
    assert "unless --jacobian" in without.notes[-1]
    assert without.ipa.local == approx(np.diagonal(whole.ipa.jacobian).tolist())
    assert max(without.ipa.local) < 0
