"""Repeated runs of the fitted system, with common random numbers: repeat r has the same capacity, phase and
seed at every setting of the timeouts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analyzer.flow.fit.result import FlowFit
from analyzer.flow.model.path import ChangeKind
from analyzer.flow.model.system import FlowSystem, Jumps
from analyzer.flow.replay.alternatives import Alternative, as_replayed
from analyzer.flow.replay.orders import piece_length, reorder
from analyzer.flow.replay.resampling import CapacityResampler
from analyzer.flow.replay.windows import join_windows
from analyzer.flow.simulators.fluid import run_fluid
from analyzer.flow.simulators.packets import run_packets
from analyzer.flow.simulators.totals import RunTotals
from analyzer.support import progress
from analyzer.support.threads import parallel_map

_STEPS_PER_SETTING = 3_000_000
"""The work that the repeats of one setting may take. A step is the work of one packet in a plain queue."""
_STEPS_PER_FLUID_EVENT = 2
_STEPS_PER_EXTENDED_PACKET = 3
_STEPS_PER_STREAM = 8
"""An event of the extended fluid model looks at every node."""
_LEAST_CYCLES = 400
"""However costly, this much of a trace is replayed."""
_MOST_REPEATS = 32
_CYCLES_PER_BLOCK = 12
_LEAST_BLOCKS = 4
_MOST_BLOCKS = 20
_LEAST_SENDER_BLOCKS = 8
"""Real senders may spend a whole trace in one timeout period, so their cycles are no guide to its length."""
_FLUID_PACKETS = 20
"""Evenly paced packets act as a fluid once this many are sent within a timeout, even at the floor."""
_GOLDEN_RATIO = 0.618034
"""Its multiples spread the starting phases of the repeats evenly over the sawtooth."""
_PHASE_SPREAD = 0.1
"""The nodes of one repeat start within this share of a cycle of each other."""


class FlowReplayer:
    def __init__(
        self,
        fit: FlowFit,
        effort: float = 1,
        most_cycles: float = np.inf,
        alternative: Alternative | None = None,
        reordered: bool = False,
    ) -> None:
        """Plan the replays. `effort` multiplies their work.

        Of a long trace, or one past `most_cycles`, only windows are replayed. If `reordered`, each repeat
        takes the link in a new order. Real senders keep the recorded order, since their demand, and any
        collapse, belong to its moments.
        """
        self.fit = fit
        self._effort = effort
        self._alternative = alternative
        self._whole = _fitted_system(fit)
        self._systems: dict[int, FlowSystem] = {}
        self._trough, self._peak = _sawtooth(fit, self._whole.start_rate)
        self._resampler = None
        if fit.censoring is not None and fit.censoring.mask.any():
            self._resampler = CapacityResampler(self._whole.capacity, fit.censoring, fit.end)
        as_fluid = alternative is None and _acts_as_fluid(fit, self._trough)
        self.packets = None if as_fluid else fit.packets

        cycles = max(fit.cycles, 1)
        steps = self._steps_of_whole_trace()
        pairs = effort * _STEPS_PER_SETTING / (2 * steps)
        self.share = min(max(pairs, effort * _LEAST_CYCLES / cycles), most_cycles / cycles, 1.0)
        """The share of the trace that is replayed."""
        extras = self._whole.extras
        if len(extras.demand.time) or len(extras.node_capacity.time) or len(extras.arrivals.time):
            self.share = 1.0  # A backlog carries over from one window to the next.
        self.steps = steps * self.share
        """The cost of one run."""
        self._affordable_pairs = pairs / self.share
        # One order of the link pulls the paper's senders into the same sawtooth, so its repeats add less.
        self.repeats = self.repeats_up_to(1 if reordered or fit.sender_path else 0.5)
        least_blocks = _LEAST_SENDER_BLOCKS if fit.sender_path else _LEAST_BLOCKS
        self.blocks = int(np.clip(self.share * cycles // _CYCLES_PER_BLOCK, least_blocks, _MOST_BLOCKS))
        self._piece = None
        if reordered and fit.sender_path is None:
            windows = join_windows(self._whole, self.blocks, self.share)
            self._piece = piece_length(windows, self.blocks, fit.duration / cycles)

    def repeats_up_to(self, factor: float) -> int:
        """Return the even number of repeats that a setting can afford, up to a factor on the usual most."""
        return 2 * max(int(min(self._affordable_pairs, factor * self._effort * _MOST_REPEATS / 2)), 1)

    @property
    def resamples(self) -> bool:
        """Whether odd repeats run on another hypothesis for the censored capacity than even ones."""
        return self._resampler is not None

    def run(self, settings: Sequence[np.ndarray], repeats: range | None = None) -> list[RunTotals]:
        """Return the totals for each vector of timeouts, in bytes/s, by repeat, block and node."""
        repeats = repeats or range(self.repeats)
        for repeat in repeats:
            if repeat not in self._systems:
                self._systems[repeat] = self._draw_system(repeat)
        jobs = [(timeouts, repeat) for timeouts in settings for repeat in repeats]
        runs = []
        with progress.task("Replaying", len(jobs)) as advance:
            for totals in parallel_map(lambda job: self._run_once(*job), jobs):
                runs.append(totals)
                advance(1)
        per_second = self.blocks / (self.share * self.fit.duration)
        by_setting = (runs[first : first + len(repeats)] for first in range(0, len(jobs), len(repeats)))
        return [
            RunTotals(*(per_second * np.array(columns) for columns in zip(*group, strict=True)))
            for group in by_setting
        ]

    def _run_once(self, timeouts: np.ndarray, repeat: int) -> RunTotals:
        system = self._systems[repeat].with_timeouts(timeouts)
        packets = self.packets
        if packets is None:
            return run_fluid(system, self.blocks)
        system, packets = as_replayed(self.fit, self._alternative, system, packets)
        totals = run_packets(system, packets, repeat, self.blocks)
        return RunTotals(*(column[:, : len(timeouts)] for column in totals))  # Cross traffic does not count.

    def _steps_of_whole_trace(self) -> int:
        fit = self.fit
        extras = self._whole.extras
        events = 2 * len(fit.path.changes.time) + len(self._whole.capacity.time) + len(fit.nodes)
        steps = _STEPS_PER_FLUID_EVENT * events
        if self.packets is None:
            return steps * _STEPS_PER_STREAM * len(fit.nodes) if extras.needs_extended_model else steps
        steps += int((fit.totals.sent / self.packets.size).sum())
        return steps if extras.plain and self._alternative is None else steps * _STEPS_PER_EXTENDED_PACKET

    def _draw_system(self, repeat: int) -> FlowSystem:
        rng = np.random.default_rng([repeat, 2])
        phase = repeat * _GOLDEN_RATIO + _PHASE_SPREAD * rng.random(len(self._trough))
        phase = phase % (1 + _PHASE_SPREAD) / (1 + _PHASE_SPREAD)
        capacity = self._resampler.draw(rng) if self._resampler and repeat % 2 else self._whole.capacity
        start_rate = self._trough + phase * (self._peak - self._trough)
        system = replace(self._whole, start_rate=start_rate, capacity=capacity)
        if system.extras.senders is not None:  # Windows that start alike would go through the same cycles.
            senders = system.extras.senders.copy()
            senders["start_window"] += 2 * rng.random(len(senders))
            system = system.with_extras(senders=senders)
        system = join_windows(system, self.blocks, self.share)
        return reorder(system, self.blocks, self._piece, rng) if self._piece else system


def _fitted_system(fit: FlowFit) -> FlowSystem:
    """Return the fitted system, from the start to the end of the stretch that is analysed."""
    system = fit.path.system
    if fit.sender_path is not None:
        return system
    nodes = np.arange(system.node_count)
    start_rate = fit.path.node_rate(nodes, np.full(len(nodes), fit.start))[0]
    # A node that never timed out never showed its floor. The rate that it started at stands in.
    floor = np.where(fit.backoff_unknown, start_rate, system.policies.floor)
    return replace(
        system,
        policies=system.policies._replace(floor=floor),
        start=fit.start,
        end=fit.end,
        start_rate=start_rate,
        jumps=Jumps(*(column[system.jumps.time >= fit.start] for column in system.jumps)),
    )


def _sawtooth(fit: FlowFit, start_rate: np.ndarray) -> list[np.ndarray]:
    """Return each node's mean rate just after its timeouts, and just before them."""
    if fit.sender_path is not None:
        return [start_rate, start_rate]
    path = fit.path
    drops = path.changes.kind == ChangeKind.TIMEOUT_START
    node = path.changes.node[drops]
    periods = np.maximum(np.bincount(node, minlength=len(start_rate)), 1)
    means = (
        np.bincount(node, rate[drops], len(start_rate)) / periods
        for rate in (path.rates.after, path.rates.before)
    )
    return [np.where(fit.totals.periods > 0, mean, start_rate) for mean in means]


def _acts_as_fluid(fit: FlowFit, trough: np.ndarray) -> bool:
    """Return whether the quicker fluid simulator gives the same as packets would."""
    if (packets := fit.packets) is None:
        return True
    system = fit.path.system
    if fit.diagnostics.cross_traffic.backs_off:
        return False
    if system.extras.needs_extended_model or system.extras.needs_packets or packets.poisson.any():
        return False
    timed = np.isfinite(fit.timeouts)
    at_floor = trough[timed] * (fit.timeouts - system.delays)[timed] / packets.size[timed]
    return bool((at_floor >= _FLUID_PACKETS).all())
