"""Goodput derivatives of one path, and how steady they are."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from analyzer.flow.ipa import long_run
from analyzer.flow.ipa.recursion import backward, forward
from analyzer.flow.ipa.tape import Tape, record
from analyzer.flow.model.path import FlowPath, Kind

WINDOWS = 8
PERIODS_PER_WINDOW = 2
NEARLY_TANGENT = 0.05
"""A crossing is nearly tangent when α(u) and B differ by less than this share. τ' divides by their gap."""
TANGENTS_NAMED = 10
LOCAL_STEPS = 20_000_000
"""Without the Jacobian, local derivatives are still found if their forward runs take no more steps in all."""


@dataclass(frozen=True)
class Tangent:
    """A crossing at which the round trip barely moves against the timeout."""

    time: float
    node: int
    event: str
    gap: float


@dataclass(frozen=True)
class Derivatives:
    gradient: np.ndarray
    local: np.ndarray | None
    jacobian: np.ndarray | None
    windows: np.ndarray
    """The gradient of each of several equal windows, with the perturbation begun afresh in each."""
    tangent_count: int
    tangents: tuple[Tangent, ...]
    """The most nearly tangent crossings."""
    lasting: long_run.LongRunDerivative | None
    unmoved: int = 0
    """The number of nodes whose derivatives were left out, for their cost."""


def differentiate(path: FlowPath, start: float, end: float, jacobian: bool) -> Derivatives:
    with ThreadPoolExecutor(1) as pool:
        windows = pool.submit(_windows, path, start, end)
        recording = record(path, start, end)
    tape = recording.tape
    with np.errstate(all="ignore"):  # On a chaotic path derivatives overflow, and the report says so.
        gradient = backward(tape)
    local, matrix = _by_node(tape, np.zeros(tape.nodes), jacobian)
    near = np.flatnonzero(~(recording.gap >= NEARLY_TANGENT))
    tangents = tuple(
        Tangent(
            float(path.changes.time[recording.first_change + step]),
            int(tape.steps["node"][step]),
            Kind(path.changes.kind[recording.first_change + step]).name.lower(),
            float(np.nan_to_num(max(recording.gap[step], 0.0))),
        )
        for step in near[np.argsort(recording.gap[near], kind="stable")][:TANGENTS_NAMED]
    )
    cycles = path.cycles(start, end)
    lasting = None
    if cycles >= long_run.LEAST_CYCLES:
        lasting = long_run.from_tape(path, recording, start, end, cycles)
        lasting_local, lasting_matrix = _by_node(tape, long_run.clock_worth(path, start, end), jacobian)
        lasting = lasting._replace(local=lasting_local, jacobian=lasting_matrix)
    return Derivatives(gradient, local, matrix, windows.result(), len(near), tangents, lasting)


def _by_node(
    tape: Tape, clock_worth: np.ndarray, jacobian: bool
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The local derivatives unless they cost too much, and the Jacobian if it is asked for."""
    movers = np.unique(tape.steps["node"][tape.steps["weight"] != 0])
    if not jacobian and len(movers) * (len(tape.steps) + tape.nodes) > LOCAL_STEPS:
        return None, None
    local = np.zeros(tape.nodes)
    matrix = np.zeros((tape.nodes, tape.nodes)) if jacobian else None
    for node in movers.tolist():
        with np.errstate(all="ignore"):
            response = forward(tape, node)
            column = response.goodput + clock_worth * response.clock[-1] / tape.duration
        local[node] = column[node]
        if matrix is not None:
            matrix[:, node] = column
    return local, matrix


def _windows(path: FlowPath, start: float, end: float) -> np.ndarray:
    count = min(WINDOWS, path.cycles(start, end) // PERIODS_PER_WINDOW)
    if count < 2:
        return np.empty((0, len(path.system.start_rate)))
    edges = np.linspace(start, end, count + 1)
    with np.errstate(all="ignore"):
        return np.array([backward(record(path, *span).tape) for span in pairwise(edges)])
