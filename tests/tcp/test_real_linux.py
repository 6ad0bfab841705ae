"""Real Linux TCP, against the kernel's counters and against reruns with other minimum timeouts."""

import pytest

from analyzer.tcp.prediction import predict
from benchmarks.tcp_accuracy import results
from tests.importers.capture.reading import read_file
from tests.tcp.auditing import audit_of


@pytest.fixture
def recorded(reference_data):
    def recorded(name, **options):
        reading = read_file(reference_data / "kernel" / f"tcp_{name}.pcap.gz", **options)
        assert reading.warnings == ""
        return audit_of(reading.capture.trace)

    return recorded


def test_every_accuracy_target_is_met(reference_data):
    judged = [result for result in results(reference_data) if result.met is not None]
    assert len(judged) == 18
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
