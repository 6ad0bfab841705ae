"""The goodput derivatives of one sample path of the paper's model."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from analyzer.flow.ipa.long_run import LEAST_CYCLES, LongRunDerivative, clock_weights, long_run_from_tape
from analyzer.flow.ipa.recursion import backward, forward
from analyzer.flow.ipa.tape import Tape, record
from analyzer.flow.model.path import ChangeKind, FlowPath

WINDOWS = 8
"""The gradient is also taken in up to so many windows of time, to show how steady it is."""
PERIODS_PER_WINDOW = 2
NEARLY_TANGENT = 0.05
"""A crossing is nearly tangent when α(u) and B differ by less than this share. τ' divides by their gap."""
TANGENTS_NAMED = 10
LOCAL_STEPS = 20_000_000
"""Without the Jacobian, local derivatives are still found if their forward runs take no more steps in all."""


@dataclass(frozen=True)
class TangentCrossing:
    """A crossing at which the round trip barely moves against the timeout."""

    time: float
    node: int
    event: str
    gap: float


@dataclass(frozen=True)
class PathDerivatives:
    gradient: np.ndarray
    local: np.ndarray | None
    jacobian: np.ndarray | None
    windows: np.ndarray
    """The gradient of each of several equal windows, with the perturbation begun afresh in each."""
    long_run: LongRunDerivative | None
    tangent_count: int = 0
    tangents: tuple[TangentCrossing, ...] = ()
    """The most nearly tangent crossings."""
    nodes_left_out: int = 0
    """The number of nodes whose derivatives were left out to save time."""


def differentiate(path: FlowPath, start: float, end: float, jacobian: bool) -> PathDerivatives:
    """Return the derivatives of the goodput between two times, with the Jacobian if it is asked for."""
    with ThreadPoolExecutor(1) as pool:
        windows = pool.submit(_window_gradients, path, start, end)
        recorded = record(path, start, end)
    tape = recorded.tape
    with np.errstate(all="ignore"):  # On a chaotic path derivatives overflow, and the report says so.
        gradient = backward(tape)
    local, matrix = _local_and_jacobian(tape, np.zeros(tape.nodes), jacobian)
    tangent_steps = np.flatnonzero(~(recorded.gap >= NEARLY_TANGENT))
    flattest = tangent_steps[np.argsort(recorded.gap[tangent_steps], kind="stable")][:TANGENTS_NAMED]
    tangents = tuple(
        TangentCrossing(
            time=float(path.changes.time[recorded.first_change + step]),
            node=int(tape.steps["node"][step]),
            event=ChangeKind(path.changes.kind[recorded.first_change + step]).name.lower(),
            gap=float(np.nan_to_num(max(recorded.gap[step], 0.0))),
        )
        for step in flattest
    )
    cycles = path.cycles(start, end)
    long_run = None
    if cycles >= LEAST_CYCLES:
        weights = clock_weights(path, start, end)
        long_run = long_run_from_tape(path, recorded, start, end, cycles)
        long_run_local, long_run_matrix = _local_and_jacobian(tape, weights, jacobian)
        long_run = long_run._replace(local=long_run_local, jacobian=long_run_matrix)
    return PathDerivatives(
        gradient=gradient,
        local=local,
        jacobian=matrix,
        windows=windows.result(),
        long_run=long_run,
        tangent_count=len(tangent_steps),
        tangents=tangents,
    )


def _local_and_jacobian(
    tape: Tape, clock_weight: np.ndarray, jacobian: bool
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the local derivatives unless they cost too much, and the Jacobian if it is asked for."""
    perturbed = np.unique(tape.steps["node"][tape.steps["weight"] != 0])
    if not jacobian and len(perturbed) * (len(tape.steps) + tape.nodes) > LOCAL_STEPS:
        return None, None
    local = np.zeros(tape.nodes)
    matrix = np.zeros((tape.nodes, tape.nodes)) if jacobian else None
    for node in perturbed.tolist():
        with np.errstate(all="ignore"):
            response = forward(tape, node)
            column = response.goodput + clock_weight * response.clock[-1] / tape.duration
        local[node] = column[node]
        if matrix is not None:
            matrix[:, node] = column
    return local, matrix


def _window_gradients(path: FlowPath, start: float, end: float) -> np.ndarray:
    """Return the gradient of each window as a row, or no rows if there are too few cycles."""
    count = min(WINDOWS, path.cycles(start, end) // PERIODS_PER_WINDOW)
    if count < 2:
        return np.empty((0, len(path.system.start_rate)))
    edges = np.linspace(start, end, count + 1)
    with np.errstate(all="ignore"):
        return np.array([backward(record(path, *span).tape) for span in pairwise(edges)])
