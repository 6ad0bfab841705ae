"""Repeated runs of the fitted system. Repeat r has the same capacity, phase and seed at every setting."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analyzer.flow.model.path import Kind
from analyzer.flow.model.system import Jumps, System
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.hidden import Resampler
from analyzer.flow.replay.orders import piece_length, reorder
from analyzer.flow.replay.rivals import Rival, as_rival
from analyzer.flow.replay.windows import join_windows
from analyzer.flow.simulators.fluid import run_fluid
from analyzer.flow.simulators.ledger import Ledger
from analyzer.flow.simulators.packets import run_packets
from analyzer.support import progress
from analyzer.support.threads import parallel_map

_STEPS_PER_SETTING = 3_000_000
"""Simulated packets, or their worth in fluid events, that the repeats of one setting may take."""
_LEAST_CYCLES = 400
"""However costly, this much of a trace is replayed."""
_MOST_REPEATS = 32
_STEPS_PER_FLUID_EVENT = 2
_STEPS_PER_EXTENDED_PACKET = 3
_STEPS_PER_STREAM = 8
"""An event of the extended fluid model looks at every node."""
_CYCLES_PER_BLOCK = 12
_LEAST_SENDER_BLOCKS = 8
"""Real senders may spend a whole trace in one timeout period, so their cycles are no guide to its length."""
_FINE = 20
"""Evenly paced packets act as a fluid once this many are sent within a timeout, even at the floor."""


class Replayer:
    def __init__(
        self,
        rebuilt: Rebuilt,
        effort: float = 1,
        most_cycles: float = np.inf,
        rival: Rival | None = None,
        reordered: bool = False,
    ) -> None:
        """`effort` multiplies the work. Of a long trace, or one past `most_cycles`, only windows are
        replayed. If `reordered`, each repeat takes the link in a new order. Real senders keep the recorded
        one, since their demand, and any collapse, belong to its moments."""
        self.rebuilt, self._whole = rebuilt, _fitted_system(rebuilt)
        path, hidden, cycles = rebuilt.path, rebuilt.hidden, max(rebuilt.cycles, 1)
        self._low, self._peak = _sawtooth(rebuilt, self._whole.start_rate)
        hides = hidden is not None and hidden.mask.any()
        self._resampler = Resampler(path.system.capacity, hidden, rebuilt.end) if hidden and hides else None
        self._rival = rival
        self.packets = None if rival is None and _acts_as_fluid(rebuilt, self._low) else rebuilt.packets

        events = 2 * len(path.changes.time) + len(path.system.capacity.time) + len(rebuilt.nodes)
        steps = _STEPS_PER_FLUID_EVENT * events
        if self.packets is not None:
            steps += int((rebuilt.totals.sent / self.packets.size).sum())
            steps *= 1 if path.system.extras.plain and rival is None else _STEPS_PER_EXTENDED_PACKET
        elif path.system.extras.shapes_flow:
            steps *= _STEPS_PER_STREAM * len(rebuilt.nodes)
        pairs = effort * _STEPS_PER_SETTING / (2 * steps)
        self.share = min(max(pairs, effort * _LEAST_CYCLES / cycles), most_cycles / cycles, 1.0)
        extras = path.system.extras
        if len(extras.demand.time) or len(extras.node_capacity.time) or len(extras.arrivals.time):
            self.share = 1.0  # A backlog carries over from one window to the next.
        self.steps = steps * self.share
        """The cost of one run."""
        self._affordable_pairs, self._effort = pairs / self.share, effort
        # One order of the link pulls the paper's senders into the same sawtooth, so its repeats add less.
        self.repeats = self.repeats_up_to(1 if reordered or rebuilt.recording else 0.5)
        self.blocks = int(np.clip(self.share * cycles // _CYCLES_PER_BLOCK, 4, 20))
        if rebuilt.recording is not None:
            self.blocks = max(self.blocks, _LEAST_SENDER_BLOCKS)
        self._systems: dict[int, System] = {}
        self._piece = None
        if reordered and rebuilt.recording is None:
            windows = join_windows(self._whole, self.blocks, self.share)
            self._piece = piece_length(windows, self.blocks, rebuilt.duration / cycles)

    def repeats_up_to(self, factor: float) -> int:
        """As many repeats as one setting can afford, up to this factor on the usual most. They are even."""
        return 2 * max(int(min(self._affordable_pairs, factor * self._effort * _MOST_REPEATS / 2)), 1)

    @property
    def hides(self) -> bool:
        """Whether odd repeats run on another account of hidden capacity than even ones."""
        return self._resampler is not None

    def run(self, settings: Sequence[np.ndarray], repeats: range | None = None) -> list[Ledger]:
        """For each vector of timeouts, a ledger in bytes/s with one more axis in front, for the repeats."""
        repeats = repeats or range(self.repeats)
        systems = {repeat: self._system(repeat) for repeat in repeats}

        def run_one(job: tuple[np.ndarray, int]) -> Ledger:
            system = systems[job[1]].with_timeouts(job[0])
            if self.packets is None:
                return run_fluid(system, self.blocks)
            if self._rival is None:
                return run_packets(system, self.packets, job[1], self.blocks)
            ledger = run_packets(
                *as_rival(self.rebuilt, self._rival, system, self.packets), job[1], self.blocks
            )
            return Ledger(*(column[:, : len(job[0])] for column in ledger))

        jobs = [(timeouts, repeat) for timeouts in settings for repeat in repeats]
        ledgers, scale = [], self.blocks / (self.share * self.rebuilt.duration)
        with progress.task("Replaying", len(jobs)) as advance:
            for ledger in parallel_map(run_one, jobs):
                ledgers.append(ledger)
                advance(1)
        groups = (ledgers[first : first + len(repeats)] for first in range(0, len(jobs), len(repeats)))
        return [
            Ledger(*(scale * np.array(columns) for columns in zip(*group, strict=True))) for group in groups
        ]

    def _system(self, repeat: int) -> System:
        if repeat not in self._systems:
            rng = np.random.default_rng([repeat, 2])
            phase = (repeat * 0.618034 + 0.1 * rng.random(len(self._low))) % 1.1 / 1.1
            capacity = self._resampler.draw(rng) if self._resampler and repeat % 2 else self._whole.capacity
            start_rate = self._low + phase * (self._peak - self._low)
            whole = replace(self._whole, start_rate=start_rate, capacity=capacity)
            if whole.extras.senders is not None:  # Windows that start alike would go through the same cycles.
                senders = whole.extras.senders.copy()
                senders["start_window"] += 2 * rng.random(len(senders))
                whole = whole.with_extras(senders=senders)
            windows = join_windows(whole, self.blocks, self.share)
            self._systems[repeat] = (
                reorder(windows, self.blocks, self._piece, rng) if self._piece else windows
            )
        return self._systems[repeat]


def _fitted_system(rebuilt: Rebuilt) -> System:
    system, start, nodes = rebuilt.path.system, rebuilt.start, np.arange(len(rebuilt.nodes))
    if rebuilt.recording is not None:
        return system
    jumps = Jumps(*(column[system.jumps.time >= start] for column in system.jumps))
    start_rate = rebuilt.path.node_rate(nodes, np.full(len(nodes), start))[0]
    # A node that never timed out never showed its floor. The rate that it started at stands in.
    policies = system.policies._replace(floor=np.where(rebuilt.unproven, start_rate, system.policies.floor))
    return replace(
        system, policies=policies, start=start, end=rebuilt.end, start_rate=start_rate, jumps=jumps
    )


def _sawtooth(rebuilt: Rebuilt, start_rate: np.ndarray) -> list[np.ndarray]:
    """Each node's mean rate just after its timeouts, and just before them."""
    if rebuilt.recording is not None:
        return [start_rate, start_rate]
    path, count = rebuilt.path, len(start_rate)
    drops = path.changes.kind == Kind.TIMEOUT_START
    periods = np.maximum(np.bincount(path.changes.node[drops], minlength=count), 1)
    means = (
        np.bincount(path.changes.node[drops], rate[drops], count) / periods
        for rate in (path.rates.after, path.rates.before)
    )
    return [np.where(rebuilt.totals.periods > 0, mean, start_rate) for mean in means]


def _acts_as_fluid(rebuilt: Rebuilt, low: np.ndarray) -> bool:
    if (packets := rebuilt.packets) is None:
        return True
    extras = rebuilt.path.system.extras
    if extras.shapes_flow or extras.needs_packets:
        return False
    timed = np.isfinite(rebuilt.timeouts)
    at_floor = low[timed] * (rebuilt.timeouts - rebuilt.path.system.delays)[timed] / packets.size[timed]
    return bool((at_floor >= _FINE).all() and not packets.poisson.any())
