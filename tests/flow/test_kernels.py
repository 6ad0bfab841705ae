"""Each kernel against its naive twin."""

import numpy as np
import polars as pl
import pytest

import analyzer
from analyzer.flow.model import queue
from analyzer.flow.model.path import ChangeKind
from analyzer.flow.simulators.fluid import run_fluid
from analyzer.flow.simulators.packets import send_packets
from analyzer.importers import open_trace
from analyzer.trace import attempts
from tests.flow import naive
from tests.flow.systems import (
    FEATURES,
    frame_of,
    random_fluid,
    rebuild,
    rebuild_scenario,
    scenario,
    three_nodes,
)


@pytest.mark.parametrize("feature", FEATURES)
def test_the_fluid_simulator_and_the_rebuilt_queue_match_small_time_steps(feature):
    document = random_fluid(1, {feature}) | {"duration": 8}
    system, path = scenario(document).system, rebuild_scenario(document).path
    sent, late, queued = naive.step_fluid(system, 1e-3)
    assert late.sum() > 0
    for found in ([column[0] for column in run_fluid(system)[:2]], path.sent_and_late(0, 8)):
        np.testing.assert_allclose(found, [sent, late], atol=0.005 * sent.max())
    np.testing.assert_allclose(
        queue.content(path, np.linspace(0, 8, len(queued))), queued, atol=0.02 * queued.max()
    )


def test_the_packet_simulator_serves_first_come_first_served():
    one = scenario(three_nodes(2, base_delay=0.01, each={"cost": 1.5}, packets={"pacing": "poisson"}))
    sent = np.concatenate(list(send_packets(one.system, one.packets, 0)))
    left = naive.serve_packets(sent["time"], np.full(len(sent), 750), one.system.capacity)
    np.testing.assert_allclose(sent["acked"], left + 0.01, rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_join_matches_a_dictionary(seed, monkeypatch):
    monkeypatch.setattr(attempts, "BATCH_ATTEMPTS", 256)
    rng, count = np.random.default_rng(seed), 4000
    events = rng.choice(["tx", "ack", "timeout"], count, p=[0.4, 0.4, 0.2]).tolist()
    seqs = (np.arange(count) // 6 + rng.integers(0, 5, count)) * (1 + (2**40 + 1) * (seed % 2))
    rows = list(
        zip(np.arange(count) / 100, events, rng.integers(0, 2, count).tolist(), seqs.tolist(), strict=True)
    )
    frame = pl.DataFrame(rows, ["time", "event", "node", "seq"], orient="row")
    whole = next(open_trace(frame, analyzer.ReadOptions()).batches())
    batches = attempts.AttemptReader(whole.take(slice(first, first + 300)) for first in range(0, count, 300))
    found = np.hstack([[one.sent, one.node, one.seq, one.acked, one.fired] for one in batches]).T
    np.testing.assert_array_equal(found, naive.join_attempts(rows))


def test_timeout_periods_and_counts_match_a_plain_loop():
    frame = frame_of(three_nodes(5, packets={"pacing": "poisson", "jitter": "2ms"}))
    fit = rebuild(open_trace(frame, analyzer.ReadOptions()))
    joined = naive.join_attempts(frame.drop_nulls("seq").select("time", "event", "node", "seq").rows())
    for node, name in enumerate(fit.nodes):
        own = [(sent, acked, fired) for sent, whose, _, acked, fired in joined if whose == name]
        changes = fit.path.changes.take(fit.path.changes.node == node)
        assert list(
            zip(changes.time, changes.kind == ChangeKind.TIMEOUT_START, strict=True)
        ) == naive.timeout_turns(own)
        assert fit.totals.transmissions[node] == len(own)
        assert fit.totals.timeouts[node] == sum(not np.isnan(fired) for _, _, fired in own)
        assert fit.totals.longest_round_trip[node] == np.nanmax([acked - sent for sent, acked, _ in own])
