"""Real Linux TCP, against the kernel's counters and against reruns with other minimum timeouts."""

import json

import pytest

import analyzer
from analyzer.tcp.prediction import predict
from benchmarks.tcp_accuracy import results
from benchmarks.tcp_slopes import real_slope
from tests.importers.capture.reading import read_file
from tests.tcp.auditing import audit_of

SERVERS = analyzer.ReadOptions(flows=("*:5001>*",))


@pytest.fixture
def recorded(reference_data):
    def recorded(name, **options):
        reading = read_file(reference_data / "kernel" / f"tcp_{name}.pcap.gz", **options)
        assert reading.warnings == ""
        return audit_of(reading.capture.trace)

    return recorded


def test_every_accuracy_target_is_met(reference_data):
    judged = [result for result in results(reference_data) if result.met is not None]
    assert len(judged) == 32
    assert [result for result in judged if not result.met] == []


@pytest.mark.parametrize(
    ("name", "raised"), [("stall", True), ("defaults", True), ("loss", False), ("clean", False)]
)
def test_the_minimum_is_raised_for_stalls_alone(recorded, name, raised):
    minimum = recorded(name).recommended_min_timeout
    assert minimum > 0.2 if raised else minimum == 0.2


def test_grouping_by_host_does_not_change_the_prediction(recorded):
    flows, host = (predict(recorded("loss", group=group), min_timeout=1.6) for group in ("flow", "host"))
    assert host.predicted.timeouts == flows.predicted.timeouts
    assert host.predicted.goodput == pytest.approx(flows.predicted.goodput)


@pytest.mark.parametrize("name", ["incast", "short"])
def test_a_converted_capture_gives_the_same_report(reference_data, tmp_path, name):
    capture, servers = reference_data / "tcp" / f"{name}.pcap.gz", {"options": SERVERS}
    analyzer.convert([capture], tmp_path / "trace", **servers)
    for ask, change in ((analyzer.analyze, {}), (analyzer.whatif, {"min_timeout": 0.02})):
        direct, converted = ask(capture, **servers, **change), ask(tmp_path / "trace", **change)
        assert converted.to_dict() | {"file": ""} == direct.to_dict() | {"file": ""}


def test_requests_lost_before_the_capture_point_count_as_the_peers_waiting(reference_data):
    found = analyzer.whatif(reference_data / "tcp" / "rpc_loss.pcap.gz", options=SERVERS, min_timeout=0.02)
    exchanges = found.observed.exchanges
    assert 4420 - 8 <= exchanges.count <= 4420  # The last ACK of each connection may be missing.
    # The clients measured a mean of 8.96 ms, with their own waits, which the exchanges leave out.
    assert exchanges.mean + found.observed.peer_wait / exchanges.count == pytest.approx(0.00896, rel=0.15)


def test_clients_whose_acks_only_stalled_are_not_taken_to_have_lost_them(reference_data):
    audit = analyzer.analyze(reference_data / "tcp" / "rpc_stall.pcap.gz").audit
    assert sum(audit.spurious.count) == sum(audit.timeouts) == 63 + 19
    assert audit.recommended_min_timeout == 0.2


@pytest.mark.parametrize("name", ["tcp_fade", "tcp_loss", "tcp_shallow", "ns3"])
def test_the_derivatives_of_stock_software_agree_with_its_reruns(reference_data, name):
    known = json.loads((reference_data / "network" / "expected.json").read_text())[name]
    runs = [
        {"minimums": run.get("timeouts_ms", [run.get("minrto")]), "goodput": run["goodput"]}
        for run in (known["base"], *known["reruns"])
    ]
    found = analyzer.analyze(reference_data / "network" / known["files"][0])
    truth = real_slope(runs)[0] * found.goodput.total
    assert found.slope.together.value == pytest.approx(truth, abs=0.08 * found.goodput.total)
    assert found.ipa.long_run.together.low < truth < found.ipa.long_run.together.high
    assert (found.warnings, found.audit.exchanges) == ((), None)
