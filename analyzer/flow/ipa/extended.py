"""IPA where the paper's assumptions are lifted.

The extended model follows the observed timeout periods, and carries the derivative along one direction in
the timeouts at a time.
"""

import numpy as np

from analyzer.flow.ipa import long_run
from analyzer.flow.ipa.derivatives import PathDerivatives
from analyzer.flow.ipa.events import EventSequence, PathState, rates_after
from analyzer.flow.model.extended.run import ExtendedRun, run_extended
from analyzer.flow.model.extended.state import COMPLEX_STEP, NONE, FluidEvent, RunOptions
from analyzer.flow.model.path import FlowPath
from analyzer.support.threads import parallel_map

_BUDGET = 2e7
"""Events times nodes, summed over the runs for single timeouts. Timeouts that do not fit are left out."""
_OVERFLOW = 1e-20
"""An imaginary part this large would begin to disturb the real parts."""
_SAME_WAIT = 1e-9
"""Waits that differ by fewer seconds than this differ by rounding, which makes no peak."""


def differentiate(path: FlowPath, start: float, end: float, jacobian: bool) -> PathDerivatives:
    """Return the derivatives of the goodput between two times. Those of a node that is left out are NaN."""
    count = path.system.node_count
    cycles = path.cycles(start, end)
    edges = np.linspace(start, end, long_run.block_count(cycles) + 1)
    periods = np.bincount(path.periods.node, minlength=count)
    perturbed = np.argsort(-periods, kind="stable")[: np.count_nonzero(periods)]
    if not jacobian:
        events = len(path.changes.time) + len(path.system.capacity.time)
        perturbed = perturbed[: int(_BUDGET / (count * events))]
    unknown = np.where(periods > 0, np.nan, 0.0)

    def by_node(in_long_run: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return the gradient in each block of time, the local derivatives, and the Jacobian."""

        def perturb(node: int) -> np.ndarray:
            options = RunOptions(edges, _unit_vector(node, count), path.changes, long_run=in_long_run)
            return _goodput_derivatives(run_extended(path.system, options))

        samples = np.tile(unknown, (len(edges) - 1, 1))
        local = unknown.copy()
        matrix = np.zeros((count, count)) if jacobian else None
        for node, blocks in zip(perturbed, parallel_map(perturb, perturbed.tolist()), strict=True):
            samples[:, node] = blocks.sum(axis=1)
            local[node] = blocks[:, node].mean()
            if matrix is not None:
                matrix[:, node] = blocks.mean(axis=0)
        return samples, local, matrix

    of_long_run = None
    if cycles >= long_run.LEAST_CYCLES:
        samples, local, matrix = by_node(in_long_run=True)
        of_long_run = _long_run(path, edges, samples, cycles)._replace(local=local, jacobian=matrix)
    samples, local, matrix = by_node(in_long_run=False)
    return PathDerivatives(
        gradient=samples.mean(axis=0),
        local=local,
        jacobian=matrix,
        windows=np.empty((0, count)),
        long_run=of_long_run,
        nodes_left_out=int(np.count_nonzero(periods)) - len(perturbed),
    )


def event_sequence(path: FlowPath, perturbed: np.ndarray) -> EventSequence:
    """Return all events in time order, with their derivatives by the timeouts of the nodes `perturbed`."""
    system = path.system

    def events(node: int) -> np.ndarray:
        edges = np.array([system.start, system.end])
        options = RunOptions(edges, _unit_vector(node, system.node_count), path.changes, logged=True)
        log = run_extended(system, options).log
        is_initial = (log["time"].real == system.start) & (log["kind"] != FluidEvent.BUSY_START)
        return log[(log["kind"] < FluidEvent.WAIT_EXCEEDS_TIMEOUT) & ~is_initial]

    log = events(NONE)
    shift = np.empty((len(log), len(perturbed)))
    for column, moved in enumerate(parallel_map(events, perturbed.tolist())):
        shift[:, column] = _derivative(moved["time"]) if len(moved) == len(log) else np.nan
    names = np.array([kind.name.lower() for kind in FluidEvent], object)
    time = log["time"].real.copy()
    state = PathState(rates_after(path, time, perturbed), log["queued"].copy(), log["wait"].copy())
    return EventSequence(time, names[log["kind"]], log["node"].copy(), shift + 0.0, state)


def _unit_vector(node: int, count: int) -> np.ndarray:
    return (np.arange(count) == node).astype(np.float64)


def _derivative(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values.imag) < _OVERFLOW, values.imag, np.nan) / COMPLEX_STEP


def _goodput_derivatives(run: ExtendedRun) -> np.ndarray:
    """Return (G' − Ḡ T') / T, by block and node. T' is 0 except in long-run IPA."""
    good = run.totals.sent - 2 * run.totals.late
    lengths = np.diff(run.totals.ends)
    mean = good.real.sum(axis=0) / lengths.real.sum()
    return (_derivative(good) - np.outer(_derivative(lengths), mean)) / lengths.real[:, None]


def _long_run(
    path: FlowPath, edges: np.ndarray, samples: np.ndarray, cycles: int
) -> long_run.LongRunDerivative:
    """Return the long-run derivative from its `samples`, and from one more run that moves all timeouts."""
    timeout = path.system.policies.timeout
    direction = np.where(np.isfinite(timeout), timeout, 0.0)
    run = run_extended(path.system, RunOptions(edges, direction, path.changes, long_run=True, logged=True))
    inside = run._replace(log=run.log[run.log["time"].real >= edges[0]])
    restarts = inside.of_kind(FluidEvent.CLOCK_SET)["time"].real
    waits = inside.of_kind(FluidEvent.SAMPLE)
    waits = waits[np.r_[True, np.abs(np.diff(waits["wait"])) > _SAME_WAIT]]
    return long_run.with_intervals(
        path,
        samples=samples,
        together=_goodput_derivatives(run).sum(axis=1),
        peaks=long_run.find_peaks(path, waits["time"].real, waits["wait"], restarts),
        sending_rate=run.totals.sent.real.sum(axis=0) / (edges[-1] - edges[0]),
        restarts=len(restarts),
        cycles=cycles,
    )
