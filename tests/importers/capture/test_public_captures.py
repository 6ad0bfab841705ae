"""Other people's captures, against the counts recorded with them."""

import csv

import pytest

import analyzer
from analyzer.support.errors import InputError
from analyzer.tcp.prediction import predict
from tests.importers.capture.reading import read_file
from tests.tcp.auditing import audit_of

REFUSED = {"pcap/single_byte_rexmit.dmp.gz": "FDDI", "pcap/ng_test202.pcapng": "holds no TCP"}


@pytest.fixture(scope="module")
def sources(reference_data):
    with (reference_data / "SOURCES.tsv").open() as file:
        return {row["file"]: row for row in csv.DictReader(file, delimiter="\t") if row["frames"]}


@pytest.fixture
def public(reference_data):
    return lambda name: read_file(reference_data / "pcap" / name)


def test_frames_segments_and_bytes(reference_data, sources, tmp_path):
    assert len(sources) > len(REFUSED)
    for name in sorted(sources.keys() - REFUSED):
        found, wanted = analyzer.convert(reference_data / name, tmp_path / "out.parquet"), sources[name]
        assert found.frames == int(wanted["frames"]), name
        assert found.transmissions + found.duplicates == int(wanted["tcp_payload_segments"]), name
        assert found.duplicates or found.bytes == int(wanted["payload_bytes"]), name


@pytest.mark.parametrize(("name", "cause"), REFUSED.items())
def test_refusals(reference_data, name, cause):
    with pytest.raises(InputError, match=cause):
        read_file(reference_data / name)


def test_every_capture_is_audited(reference_data, sources):
    for name in sorted(sources.keys() - REFUSED):
        audit = audit_of(read_file(reference_data / name).capture.trace)
        assert audit.advice, name
        assert predict(audit, min_timeout=0.4).predicted.timeouts <= sum(audit.timeouts), name


def test_hardware_duplicates_are_not_retransmissions(public):
    reading = public("hardware_dups.dmp.gz")
    assert (reading.causes, reading.capture.duplicates) == ([], len(reading.sizes))
    assert "had not seen" not in reading.warnings


def test_a_capture_behind_a_queue_shows_no_false_timeouts(public):
    reading = public("cubic-flow.pcapng")
    assert set(reading.causes) == {"fast"}
    assert "behind a long queue" in reading.warnings


def test_a_simulators_floor_of_one_second_is_read_although_its_syn_looks_like_linux(public):
    trace = public("ns3_rto_baseline.pcap").capture.trace
    assumed, told = audit_of(trace), audit_of(trace, current_min_timeout=1.0)
    assert (assumed.timer, assumed.backoff) == (pytest.approx((1.0,)), pytest.approx((2.0,)))
    assert (assumed.current_min_timeout, assumed.evidence.minimum.additive, assumed.stack) == (
        1,
        False,
        "other",
    )
    assert assumed.recommended_min_timeout == told.recommended_min_timeout > 1
