"""Runs a tape forwards, for one timeout, or backwards, for all timeouts at once.

A_n'(t) is held as `level + slope t`, so `slope` is α_n', and a step touches one node and the totals only.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.ipa.tape import Tape
from analyzer.support.jit import kernel


class ForwardRun(NamedTuple):
    """The derivatives by one timeout."""

    goodput: np.ndarray
    """The derivative of each node's goodput, in bytes/s."""
    shift: np.ndarray
    """τ' of each step."""
    sent: np.ndarray
    """A' at each read."""
    rate: np.ndarray
    """α' at each read."""
    node_sent: np.ndarray
    """A_n' at each read, for the read's node."""
    clock: np.ndarray
    """T' at each read."""


def forward(tape: Tape, perturbed: int) -> ForwardRun:
    """Return the derivatives by the timeout of node `perturbed`. This is the paper's form of IPA."""
    response = ForwardRun(
        np.zeros(tape.nodes), np.zeros(len(tape.steps)), *np.zeros((4, len(tape.read_time)))
    )
    _forward(tape, perturbed, np.zeros(tape.nodes), np.zeros(tape.nodes), response)
    return response


def backward(tape: Tape) -> np.ndarray:
    """Return the gradient of total goodput, at the cost of one forward run. This is the adjoint form."""
    return np.bincount(tape.steps["node"], contributions(tape), tape.nodes) / tape.duration


def contributions(tape: Tape, clock_weight: float = 0.0) -> np.ndarray:
    """Return what each step's timeout adds there to the final G' + `clock_weight` T'."""
    by_step = np.zeros(len(tape.steps))
    level = np.ones(tape.nodes)
    slope = np.full(tape.nodes, tape.duration)
    sent, node_sent, clock = np.zeros((3, len(tape.read_time)))
    _backward(tape, level, slope, sent, node_sent, clock, clock_weight, by_step)
    return by_step


@kernel
def _forward(tape: Tape, perturbed: int, level: np.ndarray, slope: np.ndarray, out: ForwardRun) -> None:
    total_level = total_slope = clock = 0.0
    read = 0
    for index in range(len(tape.steps) + 1):
        until = tape.steps[index]["time"] if index < len(tape.steps) else np.inf
        while read < len(tape.read_time) and tape.read_time[read] <= until:
            time = tape.read_time[read]
            node = tape.read_node[read]
            out.sent[read] = total_level + total_slope * time
            out.rate[read] = total_slope
            out.node_sent[read] = level[node] + slope[node] * time
            if tape.read_clock[read]:
                clock = tape.read_clock[read] * total_slope
            out.clock[read] = clock
            read += 1
        if index == len(tape.steps):
            break
        step = tape.steps[index]
        node = step["node"]
        is_perturbed = 1.0 if step["node"] == perturbed else 0.0
        queued = out.sent[step["lookback_read"]] - out.sent[step["busy_read"]]
        shift = step["gain"] * (is_perturbed * step["total_rate"] - queued)
        shift = out.shift[index] = shift + step["drift"] * out.clock[step["clock_read"]]
        out.goodput[node] += step["weight"] * (
            out.node_sent[step["lookback_read"]] + step["node_rate"] * (shift - is_perturbed)
        )
        if step["opened_read"] >= 0:
            out.sent[step["opened_read"]] += step["slack"] * (shift - out.clock[step["opened_read"]])
        slope_change = (step["keep"] - 1) * slope[node] + step["bend"] * shift
        level_change = step["drop"] * shift - slope_change * step["time"]
        level[node] += level_change
        slope[node] += slope_change
        total_level += step["cost"] * level_change
        total_slope += step["cost"] * slope_change
    for node in range(tape.nodes):
        out.goodput[node] = (out.goodput[node] + level[node]) / tape.duration + slope[node]


@kernel
def _backward(
    tape: Tape,
    level: np.ndarray,
    slope: np.ndarray,
    sent: np.ndarray,
    node_sent: np.ndarray,
    clock: np.ndarray,
    held_clock: float,
    by_step: np.ndarray,
) -> None:
    """Run `_forward` line by line in reverse. Each name holds the derivative of goodput by its namesake
    there."""
    total_level = total_slope = 0.0
    read = len(tape.read_time) - 1
    for index in range(len(tape.steps) - 1, -1, -1):
        step = tape.steps[index]
        while read >= 0 and tape.read_time[read] > step["time"]:
            time = tape.read_time[read]
            node = tape.read_node[read]
            total_level += sent[read]
            total_slope += sent[read] * time
            level[node] += node_sent[read]
            slope[node] += node_sent[read] * time
            held_clock += clock[read]
            if tape.read_clock[read]:
                total_slope += tape.read_clock[read] * held_clock
                held_clock = 0.0
            read -= 1
        node = step["node"]
        level_change = level[node] + step["cost"] * total_level
        slope_change = slope[node] + step["cost"] * total_slope - level_change * step["time"]
        slope[node] += (step["keep"] - 1) * slope_change
        shift = step["drop"] * level_change + step["bend"] * slope_change + step["weight"] * step["node_rate"]
        if step["opened_read"] >= 0:
            shift += step["slack"] * sent[step["opened_read"]]
            clock[step["opened_read"]] -= step["slack"] * sent[step["opened_read"]]
        clock[step["clock_read"]] += step["drift"] * shift
        node_sent[step["lookback_read"]] += step["weight"]
        sent[step["lookback_read"]] -= step["gain"] * shift
        sent[step["busy_read"]] += step["gain"] * shift
        by_step[index] = step["gain"] * shift * step["total_rate"] - step["weight"] * step["node_rate"]
