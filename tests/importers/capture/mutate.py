"""Feeds damaged captures to the reader, the audit and the prediction.

python -m tests.importers.capture.mutate FOLDER FIRST_SEED COUNT
"""

import gzip
import json
import random
import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from analyzer.importers.capture import clock, frames, headers
from analyzer.support.errors import InputError
from analyzer.support.jit import kernel
from analyzer.support.plain import as_json
from analyzer.tcp.prediction import predict
from analyzer.trace.rows import Event
from tests.importers.capture.build import LINKS, SERVER, Connection, Section, eventful, pcap, together
from tests.importers.capture.lookups import FIRST, SECOND, Resolver
from tests.importers.capture.reading import read_file
from tests.importers.capture.wrappings import TUNNELS, Frame, fragments, further, in_ip, in_order
from tests.tcp.auditing import audit_of

EDGES = (0, 1, 2, 0x7F, 0xFF, 0xFFFF, 2**24, 2**30, 2**31 - 1, 2**31, 2**32 - 1)
PACKETS = together(eventful(), eventful(("::1", 1), ("::2", 2), first_seq=2**32 - 3000))


def packed(packets, rng):
    if rng.random() < 0.5:
        return pcap(packets, rng.choice(list(LINKS)), order=rng.choice("<>"), snap=rng.randrange(30, 140))
    sections = [Section(order).interface(rng.choice(list(LINKS)), rng.choice((6, 9))) for order in "<>"]
    halves = packets[: len(packets) // 2], packets[len(packets) // 2 :]
    return b"".join(each.packets(half, snap=128).content for each, half in zip(sections, halves, strict=True))


def wrapped(rng):
    """Fragments in two tunnels, and maybe a second view of them."""
    link, wrap = rng.choice(list(TUNNELS.values()))
    inner = rng.choice([wrap for link, wrap in TUNNELS.values() if link == 1])
    packets = PACKETS + further(PACKETS, 5, rng.randrange(2), rng.choice((0, 5000))) * rng.randrange(2)
    size = rng.choice((8, 600, 2000, 2000))
    parts = [
        Frame(each.ms, wrap(in_ip(97, b"\x30\0" + inner(ip))[14:]))
        for number, each in enumerate(replace(each, size=min(each.size, 3 * size)) for each in packets)
        for ip in fragments(each, size, number)
    ]
    return pcap(in_order(parts), link, snap=rng.choice((90, 150, 400)))


def lookups(rng):
    """Queries, answers and errors in no sensible order."""
    resolver, now = Resolver(rng.choice(("10.0.0.1", "10.0.0.2"))), 0.0
    queries = [resolver.ask(0)]
    for _ in range(rng.randrange(1, 80)):
        now, kind = now + rng.choice((0, 0.01, 3, 50, 1000, 1000, 40_000)), rng.random()
        if kind < 0.6:
            choices = rng.randrange(4), rng.randrange(1, 4), rng.choice((FIRST, SECOND)), rng.choice("ab")
            queries.append(resolver.ask(now, *choices))
        elif kind < 0.9:
            resolver.answer(now, rng.choice(queries), rng.choice((0, 0, 2)), missing=rng.choice((0, 0, 9)))
        else:
            resolver.bounce(now, rng.choice(resolver.packets))
    return packed(resolver.packets, rng)


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice((1, 2, 8, 60))):
        at, kind = rng.randrange(len(content)), rng.random()
        if kind < 0.7:
            content[at] = rng.randrange(256)
        elif kind < 0.98:
            content[at : at + 4] = rng.choice(EDGES).to_bytes(4, rng.choice(("big", "little")))
        else:
            del content[at + 1 : at + rng.choice((2, 9, 10**6))]
    if rng.random() < 0.1:
        content = bytearray(gzip.compress(content, mtime=0))
        content[rng.randrange(len(content))] ^= rng.randrange(2)
    return bytes(content)


def senseless_tcp(rng):
    """Whole frames, so that all of them reach the tracker, with numbers that no TCP would send."""
    timelines = [Connection(("10.0.0.1", port), stamps=rng.random() < 0.5) for port in (1, 2)]
    now, span = 0.0, rng.choice((3, 12, 100))

    def place():
        return rng.choice(EDGES) / 1000 if rng.random() < 0.02 else rng.randrange(2 * span) / 2

    for _ in range(rng.randrange(1, 250)):
        timeline, now = rng.choice(timelines), now + rng.choice((0, 0, 0.01, 1, 50, 300, 40_000, -30))
        fields = {"flags": rng.randrange(32)} if rng.random() < 0.05 else {}
        if rng.random() < 0.55:
            timeline.send(max(now, 0), place(), size=rng.choice((1, 500, 1000, 3000)), **fields)
        else:
            blocks = [(place(), place()) for _ in range(rng.choice((0, 0, 1, 3)))]
            timeline.ack(max(now, 0), place(), *blocks, window=rng.choice((0, 9, 9, 9)), **fields)
    packets = together(*timelines)
    if rng.random() < 0.3:
        rename = {SERVER: ("10.9.9.9", 9)} if rng.random() < 0.5 else {}
        packets = in_order(packets, further(packets, 5, rng.randrange(2), rng.choice((0, 5000)), rename))
    return packed([replace(each, ttl=63) if rng.random() < 0.05 else each for each in packets], rng)


def outcome(path, rng):
    frames.CHUNK_BYTES, clock.WINDOW = rng.choice(((2**16, 2**15), (700, 1)))
    try:
        reading = read_file(path, group=rng.choice(("flow", "host")))
        audit = audit_of(reading.capture.trace) if reading.capture.trace.tcp else None
    except InputError as error:
        refusal = error
    else:
        sent, acks, timeouts = (reading.of(event) for event in (Event.TX, Event.ACK, Event.TIMEOUT))
        assert np.isfinite(reading.rows.time).all()
        assert (sent.size > 0).all()
        assert (timeouts.value > 0).all()
        for answers in (acks, timeouts):
            assert set(answers.seq) <= set(sent.seq)
        if audit is None:
            return "read"
        assert sum(audit.timeouts) == len(set(timeouts.seq))
        prediction = predict(audit, min_timeout=rng.choice((0.0, 0.05, 1.6)), scale=rng.choice((0.5, 1.0)))
        json.dumps([audit.to_dict(), as_json(prediction)], allow_nan=False)
        return "read"
    assert refusal.source == str(path)
    return "refused"


@kernel
def _byte(data, at):
    return headers._u8(data, at)


def bounds_are_checked():
    try:
        _byte(np.frombuffer(bytes(64), np.uint8)[:4], 4)
    except IndexError:
        return True
    return False


def main(folder, first, count):
    warnings.simplefilter("error")
    outcomes, path = Counter(), Path(folder) / "damaged"
    for seed in range(int(first), int(first) + int(count)):
        rng = random.Random(seed)
        make = (senseless_tcp, lambda rng: packed(PACKETS, rng), wrapped, lookups)[seed % 4]
        whole = make is senseless_tcp or (make is lookups and rng.random() < 0.5)
        path.write_bytes(make(rng) if whole else damaged(make(rng), rng))
        try:
            outcomes[outcome(path, rng)] += 1
        except Exception as error:
            error.add_note(f"with seed {seed}")
            raise
    print(json.dumps({**outcomes, "bounds_are_checked": bounds_are_checked()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
