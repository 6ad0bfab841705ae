"""IPA where the paper's assumptions are lifted. The extended model follows the observed turns, and carries
the derivative along one direction in the timeouts at a time."""

import numpy as np

from analyzer.flow.ipa import long_run
from analyzer.flow.ipa.derivatives import Derivatives
from analyzer.flow.ipa.events import EventSequence, State, rates_after
from analyzer.flow.model.following import Followed, follow_system
from analyzer.flow.model.path import FlowPath
from analyzer.flow.model.streams import TINY, Happening, Task
from analyzer.support.threads import parallel_map

_STEPS = 2e7
"""Changes times nodes, summed over the runs for single timeouts. Those that do not fit are left out."""
_OVERFLOW = 1e-20
"""An imaginary part this large would no longer leave the real ones alone."""


def differentiate(path: FlowPath, start: float, end: float, jacobian: bool) -> Derivatives:
    count, cycles = len(path.system.start_rate), path.cycles(start, end)
    edges = np.linspace(start, end, long_run.block_count(cycles) + 1)
    periods = np.bincount(path.periods.node, minlength=count)
    movers = np.argsort(-periods, kind="stable")[: np.count_nonzero(periods)]
    if not jacobian:
        movers = movers[: int(_STEPS / (count * (len(path.changes.time) + len(path.system.capacity.time))))]

    unknown = np.where(periods > 0, np.nan, 0.0)

    def by_node(in_long_run: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The gradient in each block of time, the local derivatives, and the Jacobian."""

        def goodput(node: int) -> np.ndarray:
            task = Task(edges, 1.0 * (np.arange(count) == node), path.changes, long_run=in_long_run)
            return _goodput(follow_system(path.system, task))

        samples, local = np.tile(unknown, (len(edges) - 1, 1)), unknown.copy()
        matrix = np.zeros((count, count)) if jacobian else None
        for node, blocks in zip(movers, parallel_map(goodput, movers.tolist()), strict=True):
            samples[:, node], local[node] = blocks.sum(axis=1), blocks[:, node].mean()
            if matrix is not None:
                matrix[:, node] = blocks.mean(axis=0)
        return samples, local, matrix

    lasting = None
    if cycles >= long_run.LEAST_CYCLES:
        samples, local, matrix = by_node(in_long_run=True)
        lasting = _long_run(path, edges, samples, cycles)._replace(local=local, jacobian=matrix)
    samples, local, matrix = by_node(in_long_run=False)
    return Derivatives(
        samples.mean(axis=0),
        local,
        matrix,
        np.empty((0, count)),
        0,
        (),
        lasting,
        int(np.count_nonzero(periods)) - len(movers),
    )


def event_sequence(path: FlowPath, movers: np.ndarray) -> EventSequence:
    system, nodes = path.system, np.arange(len(path.system.start_rate))

    def events(mover: int) -> np.ndarray:
        task = Task(np.array([system.start, system.end]), 1.0 * (nodes == mover), path.changes, logged=True)
        log = follow_system(system, task).log
        opening = (log["time"].real == system.start) & (log["kind"] != Happening.BUSY_START)
        return log[(log["kind"] < Happening.WAIT_PASSES) & ~opening]

    log = events(-1)
    shift = np.empty((len(log), len(movers)))
    for column, moved in enumerate(parallel_map(events, movers.tolist())):
        shift[:, column] = _derivative(moved["time"]) if len(moved) == len(log) else np.nan
    names = np.array([kind.name.lower() for kind in Happening], object)
    time = log["time"].real.copy()
    state = State(rates_after(path, time, movers), log["queued"].copy(), log["wait"].copy())
    return EventSequence(time, names[log["kind"]], log["node"].copy(), shift + 0.0, state)


def _derivative(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values.imag) < _OVERFLOW, values.imag, np.nan) / TINY


def _goodput(found: Followed) -> np.ndarray:
    """(G' − Ḡ T') / T, by block and node. T' is 0 but in the long run."""
    good, lengths = found.books.sent - 2 * found.books.late, np.diff(found.books.ends)
    mean = good.real.sum(axis=0) / lengths.real.sum()
    return (_derivative(good) - np.outer(_derivative(lengths), mean)) / lengths.real[:, None]


def _long_run(
    path: FlowPath, edges: np.ndarray, samples: np.ndarray, cycles: int
) -> long_run.LongRunDerivative:
    timeout = path.system.policies.timeout
    task = Task(edges, np.where(np.isfinite(timeout), timeout, 0.0), path.changes, long_run=True, logged=True)
    found = follow_system(path.system, task)
    inside = found._replace(log=found.log[found.log["time"].real >= edges[0]])
    restarts, waits = inside.of_kind(Happening.CLOCK_SET), inside.of_kind(Happening.SAMPLE)
    waits = waits[np.r_[True, np.abs(np.diff(waits["wait"])) > 1e-9]]
    peaks = long_run.find_peaks(path, waits["time"].real, waits["wait"], restarts["time"].real)
    sent = found.books.sent.real.sum(axis=0) / (edges[-1] - edges[0])
    return long_run.summarise(path, samples, _goodput(found).sum(axis=1), peaks, sent, len(restarts), cycles)
