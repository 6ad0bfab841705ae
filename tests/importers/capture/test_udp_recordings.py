"""Captures of real programs, against tshark, their own counters, and event logs that others made of them."""

import json
import re
import shutil
import struct
import subprocess

import numpy as np
import polars as pl
import pytest

import analyzer
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ, Event
from tests.conftest import ROOT
from tests.importers.capture.reading import read_file

RECORDINGS = ROOT / "tests" / "recordings" / "udp"
EXPECTED = json.loads((RECORDINGS / "expected.json").read_text())
needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")

DISSECTED = {  # The field that marks a message, the one that marks an answer, and the fields of an id.
    "coap_crowd": ("coap.type=0", "coap.type=2", ["coap.mid"]),
    "sip_storm": ("sip.Method=.+", "sip.Status-Code=.+", ["sip.Via.branch", "sip.CSeq"]),
    "radius": ("radius.code=1", "radius.code=2", ["radius.id"]),
    "tftp": ("tftp.opcode=3", "tftp.opcode=4", ["tftp.block"]),
}
ADDRESSING = ["frame.time_epoch", "ip.src", "udp.srcport", "ip.dst", "udp.dstport", "udp.length"]


def tshark(name, fields):
    """Each frame's time, addresses, ports and UDP length, and then these fields."""
    command = ["tshark", "-n", "-r", RECORDINGS / f"{name}.pcap.gz", "-T", "fields"]
    output = subprocess.check_output(command + [f"-e{field}" for field in ADDRESSING + fields], text=True)
    return [line.split("\t") for line in output.splitlines()]


def dissected(name):
    """The messages and the answers, each with its id. A message ends with RADIUS's authenticator."""
    *marks, id_fields = DISSECTED[name]
    (ask_field, ask), (answer_field, answer) = (mark.split("=") for mark in marks)
    fields = list(dict.fromkeys([*id_fields, "radius.authenticator", ask_field, answer_field]))
    names = ADDRESSING + fields
    frames = tshark(name, fields)
    id_end = len(ADDRESSING) + len(id_fields)
    messages = [frame[: id_end + 1] for frame in frames if re.fullmatch(ask, frame[names.index(ask_field)])]
    answers = [frame[:id_end] for frame in frames if re.fullmatch(answer, frame[names.index(answer_field)])]
    # TFTP's block 0 acknowledges the request, and no data.
    return messages, [frame for frame in answers if name != "tftp" or frame[-1] != "0"]


def ours(name):
    """Each copy's time, sender, size and first copy's number; and when each message was first answered."""
    reading = read_file(RECORDINGS / f"{name}.pcap.gz")
    sent, answers = reading.of(Event.TX), reading.of(Event.ACK)
    first = {}
    for seq, before in zip(sent.seq.tolist(), sent.retry_of.tolist(), strict=True):
        first[seq] = first.get(before, seq)
    answered = {}
    for seq, time in zip(answers.seq.tolist(), answers.time.tolist(), strict=True):
        answered.setdefault(first[seq], time)
    senders = [reading.nodes[node] for node in sent.node]
    return sent.time, senders, reading.sizes, list(first.values()), answered


@needs_tshark
@pytest.mark.parametrize("name", DISSECTED)
def test_every_copy_and_answer_is_tsharks(name):
    sent, answers = dissected(name)
    times, senders, sizes, firsts, answered = ours(name)
    start = float(sent[0][0])
    np.testing.assert_allclose(times, [float(frame[0]) - start for frame in sent], atol=1e-6)
    assert senders == [frame[1] for frame in sent]
    header = {"tftp": 12}.get(name, 8)
    assert name == "radius" or sizes == [int(frame[5]) - header for frame in sent]

    seen = {}
    assert firsts == [seen.setdefault((*frame[1:3], *frame[6:]), seq) for seq, frame in enumerate(sent)]
    theirs, latest = {}, {}
    frames = [(frame, first) for frame, first in zip(sent, firsts, strict=True)]
    frames += [(frame, None) for frame in answers]
    for frame, first in sorted(frames, key=lambda pair: pair[0][0]):
        if first is None:
            theirs.setdefault(latest[*frame[3:5], *frame[6:]], float(frame[0]) - start)
        else:
            latest[*frame[1:3], *frame[6:-1]] = first
    assert answered == pytest.approx(theirs, abs=1e-6)


@needs_tshark
def test_kcp_is_what_tsharks_payloads_hold():
    frames = tshark("kcp_fast", ["udp.payload"])
    pushes = [
        (frame[1], *struct.unpack_from("<I4xI", bytes.fromhex(frame[6]), 12))
        for frame in frames
        if frame[6][8:10] == "51"
    ]
    _, senders, sizes, firsts, _ = ours("kcp_fast")
    seen = {}
    assert list(zip(senders, sizes, strict=True)) == [(sender, size) for sender, _, size in pushes]
    assert firsts == [seen.setdefault(push, seq) for seq, push in enumerate(pushes)]


@pytest.mark.parametrize("name", ["kcp_fast", "kcp_open"])
def test_kcps_timeouts_are_those_that_it_counted_itself(name):
    reading = read_file(RECORDINGS / f"{name}.pcap.gz")
    assert len(reading.timers) == EXPECTED[name]["base"]["timeouts"]
    sent = reading.of(Event.TX)
    assert (sent.retry_of != NO_SEQ).sum() == len(reading.timers) + (sent.cause == Cause.FAST).sum()


def test_tftp_blocks_that_are_resent_in_going_back_did_not_time_out():
    timer = EXPECTED["tftp"]["base"]["timeouts_ms"][0]
    assert read_file(RECORDINGS / "tftp.pcap.gz").timers == pytest.approx([timer] * 3, rel=0.05)


def test_radius_is_a_log_of_requests_though_its_ids_are_used_again():
    requests = analyzer.analyze(RECORDINGS / "radius.pcap.gz", replay=False).requests
    counted = EXPECTED["radius"]["base"]
    assert (requests.count, requests.attempts) == (counted["answered"], counted["attempts"])
    assert requests.timeouts == counted["attempts"] - counted["answered"] > 0


def events(path):
    """Without the numbers of the copies: when each was sent, and when and how it ended."""
    log = pl.read_parquet(path).with_columns(pl.col("event", "node").cast(str), pl.col("time").round(6))
    joined = log.filter(event="tx").join(log, on=["node", "seq"])
    return sorted(joined.select("node", "time", "size", "event_right", "time_right").rows())


@pytest.mark.parametrize("name", ["coap", "kcp_stock", "kcp_fixed"])
def test_a_capture_converts_to_the_reference_event_log(reference_data, tmp_path, name):
    analyzer.convert(reference_data / "network" / f"{name}.pcap.gz", tmp_path / "log.parquet")
    assert events(tmp_path / "log.parquet") == events(reference_data / "network" / f"{name}.parquet")


@needs_tshark
def test_the_manuals_way_to_an_event_log_gives_what_the_reader_does(tmp_path):
    (script,) = re.findall(r"^```bash\n(.*?)^```", (ROOT / "docs" / "captures.md").read_text(), re.M | re.S)
    shutil.copy(RECORDINGS / "coap_crowd.pcap.gz", tmp_path / "capture.pcap")
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True)
    analyzer.convert(tmp_path / "events.csv", tmp_path / "followed.parquet")
    analyzer.convert(tmp_path / "capture.pcap", tmp_path / "read.parquet")
    assert events(tmp_path / "followed.parquet") == events(tmp_path / "read.parquet")
