"""Ordinary systems just outside the paper's model, in a plain simulator that shares no code with ours."""

import bisect
import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

KINDS = (
    "rate limit",
    "resends",
    "skips expired work",
    "slows under load",
    "base delays",
    "buffer",
    "several workers",
    "hidden sender",
)
DURATION = 60.0


@dataclass
class MisfitSender:
    timeout: float
    ramp: float
    floor: float
    delay: float = 0.0
    max_rate: float = math.inf
    resends: int = 0
    logged: bool = True


@dataclass
class Misfit:
    senders: list[MisfitSender]
    seed: int
    capacity: float = 200_000.0
    size: float = 500.0
    buffer: float = math.inf
    """In packets."""
    skips: bool = False
    slowdown: float = 0.0
    workers: int = 1
    late_acks: bool = True

    def scaled(self, factor: float) -> "Misfit":
        """Return the system with a factor on its timeouts. A sender that the log does not show keeps its
        own."""
        senders = [
            replace(sender, timeout=sender.timeout * (factor if sender.logged else 1))
            for sender in self.senders
        ]
        return replace(self, senders=senders)

    def goodput(self, repeats: int = 4) -> float:
        """Return the mean goodput over reruns on the same link."""
        counts = [
            dict(_MisfitRun(self, 1 + repeat).log()["event"].value_counts().rows())
            for repeat in range(repeats)
        ]
        return (
            self.size
            * float(np.mean([count["tx"] - 2 * count.get("timeout", 0) for count in counts]))
            / DURATION
        )

    def log(self) -> pl.DataFrame:
        return _MisfitRun(self, 0).log()


def draw(kind: str, seed: int) -> Misfit:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    count = int(rng.integers(2, 5)) if kind in ("base delays", "hidden sender") else int(rng.integers(1, 5))
    senders = [
        MisfitSender(rng.uniform(0.055, 0.11), rng.uniform(3e5, 6e5) / count, rng.uniform(3e4, 6e4) / count)
        for _ in range(count)
    ]
    for sender in senders:
        sender.max_rate = rng.uniform(2.8e5, 4e5) / count if kind == "rate limit" else math.inf
        sender.resends = int(kind == "resends")
        sender.delay = rng.uniform(0, 0.015) if kind == "base delays" else 0.0
    senders[0].logged = kind != "hidden sender"
    return Misfit(
        senders,
        seed,
        buffer=int(rng.integers(25, 85)) if kind == "buffer" else math.inf,
        skips=kind == "skips expired work",
        slowdown=rng.uniform(0.004, 0.016) if kind == "slows under load" else 0.0,
        workers=int(rng.integers(2, 7)) if kind == "several workers" else 1,
        late_acks=rng.random() < (0.3 if kind == "skips expired work" else 0.7),
    )


@dataclass
class _Pace:
    rate: float
    owed: float
    since: float = 0.0
    backed_off: bool = False
    plan: int = 0
    """Counts the changes of pace, so that a send which was planned before one is passed over."""


@dataclass
class _MisfitPacket:
    sender: int
    seq: int
    sent: float
    resends: int
    over: bool = False


class _MisfitRun:
    def __init__(self, system: Misfit, seed: int) -> None:
        link = np.random.default_rng(system.seed)
        rng = np.random.default_rng([system.seed, seed])
        self.steps = np.cumsum(link.exponential(0.5, 1000)).tolist()
        self.rates = (system.capacity * link.uniform(0.7, 1.3, 1001)).tolist()
        self.system = system
        self.now = 0.0
        self.busy = 0
        self.order = itertools.count()
        self.paces = [
            _Pace(sender.floor * rng.uniform(1, 4), system.size * rng.random()) for sender in system.senders
        ]
        self.agenda = []
        self.rows = []
        self.queue = deque()

    def log(self) -> pl.DataFrame:
        for sender in range(len(self.paces)):
            self.pace(sender)
        while self.agenda and self.agenda[0][0] < DURATION:
            self.now, _, act, arguments = heapq.heappop(self.agenda)
            act(*arguments)
        frame = pl.DataFrame(self.rows, ["time", "event", "node", "seq"], orient="row")
        return frame.with_columns(size=pl.lit(self.system.size))

    def after(self, wait: float, act: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self.agenda, (self.now + wait, next(self.order), act, arguments))

    def write(self, event: str, packet: _MisfitPacket) -> None:
        if self.system.senders[packet.sender].logged:
            self.rows.append((self.now, event, f"n{packet.sender}", packet.seq))

    def pace(self, index: int, backed_off: bool | None = None, paid: bool = False) -> None:
        """Bring a sender up to now, change its state, and plan its next packet."""
        sender = self.system.senders[index]
        pace = self.paces[index]
        rate = min(pace.rate + sender.ramp * (self.now - pace.since) * (not pace.backed_off), sender.max_rate)
        pace.owed = (
            self.system.size if paid else max(pace.owed - (pace.rate + rate) / 2 * (self.now - pace.since), 0)
        )
        pace.rate = sender.floor if backed_off else rate
        pace.since = self.now
        pace.plan = pace.plan + 1
        pace.backed_off = pace.backed_off if backed_off is None else backed_off
        last = min(
            math.sqrt(pace.rate**2 + 2 * sender.ramp * pace.owed * (not pace.backed_off)), sender.max_rate
        )
        self.after(2 * pace.owed / (pace.rate + last), self.due, index, pace.plan)

    def due(self, index: int, plan: int) -> None:
        if plan == self.paces[index].plan:
            self.send(index, self.system.senders[index].resends)
            self.pace(index, paid=True)

    def send(self, index: int, resends: int) -> None:
        packet = _MisfitPacket(index, next(self.order), self.now, resends)
        self.write("tx", packet)
        self.after(self.system.senders[index].timeout, self.expire, packet)
        if len(self.queue) + self.busy < self.system.buffer:
            self.queue.append(packet)
            self.serve()

    def serve(self) -> None:
        system = self.system
        while self.queue and self.busy < system.workers:
            packet = self.queue.popleft()
            if not (system.skips and packet.over):
                self.busy += 1
                work = system.size * system.workers * (1 + system.slowdown * len(self.queue))
                self.after(work / self.rates[bisect.bisect(self.steps, self.now)], self.leave, packet)

    def leave(self, packet: _MisfitPacket) -> None:
        self.busy -= 1
        self.after(self.system.senders[packet.sender].delay, self.answer, packet)
        self.serve()

    def answer(self, packet: _MisfitPacket) -> None:
        if self.system.late_acks or not packet.over:
            self.write("ack", packet)
        if not packet.over and self.paces[packet.sender].backed_off:
            self.pace(packet.sender, False)
        packet.over = True

    def expire(self, packet: _MisfitPacket) -> None:
        if not packet.over:
            packet.over = True
            self.write("timeout", packet)
            if not self.paces[packet.sender].backed_off:
                self.pace(packet.sender, True)
            if packet.resends:
                self.send(packet.sender, packet.resends - 1)
