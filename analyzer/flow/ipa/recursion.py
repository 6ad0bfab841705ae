"""Runs a tape forwards, for one timeout, or backwards, for all timeouts at once.

A_n'(t) is held as `level + slope t`, so `slope` is α_n', and a step touches one node and the totals only.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.ipa.tape import Tape
from analyzer.support.jit import kernel


class Response(NamedTuple):
    """Derivatives by one timeout."""

    goodput: np.ndarray
    """Of each node, per second of the stretch."""
    shift: np.ndarray
    """τ' of each step."""
    sent: np.ndarray
    """A' at each read."""
    rate: np.ndarray
    """α' at each read."""
    own_sent: np.ndarray
    """A_n' at each read, for the read's node."""
    clock: np.ndarray
    """T' at each read."""


def forward(tape: Tape, moved: int) -> Response:
    """The paper's form of IPA: follow a change in the timeout of node `moved` along the path."""
    response = Response(np.zeros(tape.nodes), np.zeros(len(tape.steps)), *np.zeros((4, len(tape.read_time))))
    _forward(tape, moved, np.zeros(tape.nodes), np.zeros(tape.nodes), response)
    return response


def backward(tape: Tape) -> np.ndarray:
    """The adjoint form: the gradient of total goodput, at the cost of one forward run."""
    return np.bincount(tape.steps["node"], contributions(tape), tape.nodes) / tape.duration


def contributions(tape: Tape, clock_worth: float = 0.0) -> np.ndarray:
    """For each step, what its node's timeout adds there to G' + `clock_worth` T' at the end."""
    found, reads = np.zeros(len(tape.steps)), np.zeros((3, len(tape.read_time)))
    level, slope = np.ones(tape.nodes), np.full(tape.nodes, tape.duration)
    _backward(tape, level, slope, reads[0], reads[1], reads[2], clock_worth, found)
    return found


@kernel
def _forward(tape: Tape, moved: int, level: np.ndarray, slope: np.ndarray, out: Response) -> None:
    total_level, total_slope, clock, read = 0.0, 0.0, 0.0, 0
    for index in range(len(tape.steps) + 1):
        until = tape.steps[index]["time"] if index < len(tape.steps) else np.inf
        while read < len(tape.read_time) and tape.read_time[read] <= until:
            time, node = tape.read_time[read], tape.read_node[read]
            out.sent[read], out.rate[read] = total_level + total_slope * time, total_slope
            out.own_sent[read] = level[node] + slope[node] * time
            if tape.read_clock[read]:
                clock = tape.read_clock[read] * total_slope
            out.clock[read] = clock
            read += 1
        if index == len(tape.steps):
            break
        step = tape.steps[index]
        node, own = step["node"], 1.0 if step["node"] == moved else 0.0
        queued = out.sent[step["lookback_read"]] - out.sent[step["busy_read"]]
        shift = step["gain"] * (own * step["total_rate"] - queued)
        shift = out.shift[index] = shift + step["drift"] * out.clock[step["clock_read"]]
        out.goodput[node] += step["weight"] * (
            out.own_sent[step["lookback_read"]] + step["own_rate"] * (shift - own)
        )
        if step["opened_read"] >= 0:
            out.sent[step["opened_read"]] += step["slack"] * (shift - out.clock[step["opened_read"]])
        more_slope = (step["keep"] - 1) * slope[node] + step["bend"] * shift
        more_level = step["drop"] * shift - more_slope * step["time"]
        level[node] += more_level
        slope[node] += more_slope
        total_level += step["cost"] * more_level
        total_slope += step["cost"] * more_slope
    for node in range(tape.nodes):
        out.goodput[node] = (out.goodput[node] + level[node]) / tape.duration + slope[node]


@kernel
def _backward(
    tape: Tape,
    level: np.ndarray,
    slope: np.ndarray,
    sent: np.ndarray,
    own_sent: np.ndarray,
    clock: np.ndarray,
    held_clock: float,
    found: np.ndarray,
) -> None:
    """`_forward` line by line in reverse. Each name holds the derivative of goodput by its namesake there."""
    total_level, total_slope, read = 0.0, 0.0, len(tape.read_time) - 1
    for index in range(len(tape.steps) - 1, -1, -1):
        step = tape.steps[index]
        while read >= 0 and tape.read_time[read] > step["time"]:
            time, node = tape.read_time[read], tape.read_node[read]
            total_level += sent[read]
            total_slope += sent[read] * time
            level[node] += own_sent[read]
            slope[node] += own_sent[read] * time
            held_clock += clock[read]
            if tape.read_clock[read]:
                total_slope += tape.read_clock[read] * held_clock
                held_clock = 0.0
            read -= 1
        node = step["node"]
        more_level = level[node] + step["cost"] * total_level
        more_slope = slope[node] + step["cost"] * total_slope - more_level * step["time"]
        slope[node] += (step["keep"] - 1) * more_slope
        shift = step["drop"] * more_level + step["bend"] * more_slope + step["weight"] * step["own_rate"]
        if step["opened_read"] >= 0:
            shift += step["slack"] * sent[step["opened_read"]]
            clock[step["opened_read"]] -= step["slack"] * sent[step["opened_read"]]
        clock[step["clock_read"]] += step["drift"] * shift
        own_sent[step["lookback_read"]] += step["weight"]
        sent[step["lookback_read"]] -= step["gain"] * shift
        sent[step["busy_read"]] += step["gain"] * shift
        found[index] = step["gain"] * shift * step["total_rate"] - step["weight"] * step["own_rate"]
