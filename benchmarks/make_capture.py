"""Writes a large header-only pcap of TCP flows, as `tcpdump -s 66` at the senders would.

python benchmarks/make_capture.py OUT.pcap FRAMES FLOWS
"""

import struct
import sys
from pathlib import Path

import numpy as np

_FRAME = np.dtype(
    [
        *((name, "<u4") for name in ("seconds", "microseconds", "captured", "wire")),
        *(("macs", "S12"), ("ether_type", ">u2")),
        *(("version", ">u2"), ("length", ">u2"), ("id", ">u2"), ("fragment", ">u2"), ("ttl", "u1")),
        *(("protocol", "u1"), ("ip_sum", ">u2"), ("source", ">u4"), ("target", ">u4")),
        *(("source_port", ">u2"), ("target_port", ">u2"), ("seq", ">u4"), ("ack", ">u4"), ("offset", "u1")),
        *(("flags", "u1"), ("window", ">u2"), ("tcp_sum", ">u4"), ("option", ">u4"), ("stamp", ">u4")),
        ("echo", ">u4"),
    ]
)
_SNAP = _FRAME.itemsize - 16
_SEGMENT = 1448
_EPOCH = 1_700_000_000
_ETHERNET_HEADER = 14
_FIXED_FIELDS = {
    "captured": _SNAP,
    "ether_type": 0x0800,
    "version": 0x4500,
    "ttl": 64,
    "protocol": 6,
    "offset": 0x80,
    "window": 0xFFFF,
    "option": 0x0101080A,  # Two NOPs, and timestamps.
}
_SYN, _ACK = 0x02, 0x10
_HANDSHAKE = 3
_SEGMENTS = 6
"""A round is six segments, then an ACK for every second one."""
_ROUND = _SEGMENTS + _SEGMENTS // 2
_SPACING = 20e-6
"""Seconds between the frames of a burst."""
_TIMER = 0.25
_TROUBLE = 50
"""In one round of this many, the first segment times out: by turns, it is lost or only late."""
_AT_ONCE = 200
"""Flows that are open at the same time."""


def write_capture(path: Path, frames: int, flows: int) -> None:
    """Write exactly `frames` frames, shared evenly among `flows` connections."""
    random = np.random.default_rng(0)
    lengths = np.full(flows, frames // flows) + (np.arange(flows) < frames % flows)
    now = 0.0
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _SNAP, 1))
        for first in range(0, flows, _AT_ONCE):
            group = [(flow, int(lengths[flow])) for flow in range(first, min(first + _AT_ONCE, flows))]
            time, columns = _group(np.array(group), random)
            order = np.argsort(time, kind="stable")
            for start in range(0, len(order), 2**20):
                which = order[start : start + 2**20]
                _frames(now + time[which], *(column[which] for column in columns), now).tofile(file)
            now += time.max(initial=0.0)


def _group(group: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return the times of some flows' frames, and what `_frames` needs to build them."""
    member = np.repeat(np.arange(len(group), dtype=np.int32), group[:, 1])
    flow = group[member, 0].astype(np.int32)
    step = (np.arange(len(member)) - (group[:, 1].cumsum() - group[:, 1])[member]).astype(np.int32)
    rtt = random.uniform(0.01, 0.05, len(group))[member]
    rounds, place = np.divmod(step - _HANDSHAKE, _ROUND)
    troubles, turn = np.divmod(rounds + flow, _TROUBLE)
    troubled = (turn == _TROUBLE - 1) & (rounds >= 0)
    earlier_troubles = troubles - flow // _TROUBLE
    # A troubled round has five new segments, then the first again, and its ACKs come after that.
    resend = troubled & (place == _SEGMENTS - 1)
    is_ack = place >= _SEGMENTS
    acked = np.minimum(2 * (place - _SEGMENTS + 1), _SEGMENTS - troubled)
    segment = rounds * _SEGMENTS - earlier_troubles + np.where(is_ack, acked, np.where(resend, 0, place))
    began = (rounds + 1) * (rtt + _ROUND * _SPACING) + earlier_troubles * _TIMER + _ROUND * _SPACING
    time = began + place * _SPACING + is_ack * rtt + (troubled & (resend | is_ack)) * _TIMER
    echoed = began + (troubled & (troubles % 2 == 0)) * (_TIMER + (_SEGMENTS - 1) * _SPACING)
    opening = step < _HANDSHAKE
    time = np.where(opening, (step > 0) * rtt + step * _SPACING, time)
    offset = random.uniform(0, 0.05, len(group))[member]
    from_receiver = np.where(opening, step == 1, is_ack)
    return time + offset, (
        flow,
        step,
        from_receiver,
        segment,
        np.where(from_receiver, echoed, began - rtt / 2) + offset,
    )


def _frames(
    time: np.ndarray,
    flow: np.ndarray,
    step: np.ndarray,
    from_receiver: np.ndarray,
    segment: np.ndarray,
    echoed: np.ndarray,
    began: float,
) -> np.ndarray:
    flow = flow.astype(np.int64)
    opening = step < _HANDSHAKE
    size = np.where(from_receiver | opening, 0, _SEGMENT)
    frames = np.zeros(len(time), _FRAME)
    frames["seconds"], frames["microseconds"] = np.divmod(
        (time * 1e6).astype(np.int64) + _EPOCH * 10**6, 10**6
    )
    for field, value in _FIXED_FIELDS.items():
        frames[field] = value
    frames["wire"] = _SNAP + size
    frames["length"] = _SNAP - _ETHERNET_HEADER + size
    frames["id"] = step + 1
    frames["flags"] = np.where(step == 0, _SYN, np.where(step == 1, _SYN | _ACK, _ACK))
    sender_seq = flow * 2_654_435_761 + np.where(opening, step > 0, 1 + segment.astype(np.int64) * _SEGMENT)
    receiver_seq = flow * 40_503 + (step > 1)
    for own_field, peer_field, sender, receiver in (
        ("source", "target", 0x0A000001 + flow % 250, 0x0A010001 + flow // 50_000),
        ("source_port", "target_port", 10_000 + flow % 50_000, 443),
        ("seq", "ack", sender_seq, receiver_seq),
    ):
        frames[own_field] = np.where(from_receiver, receiver, sender)
        frames[peer_field] = np.where(from_receiver, sender, receiver)
    frames["stamp"] = 1000 * (1 + time)
    frames["echo"] = 1000 * (1 + began + echoed)
    return frames


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    write_capture(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
