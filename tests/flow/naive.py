"""Slow, obvious twins of the kernels."""

import math

import numpy as np


def join_attempts(rows):
    """(sent, node, seq, acked, fired) of each tx, from (time, event, node, seq) rows in time order."""
    attempts, latest = [], {}
    for time, event, node, seq in rows:
        if event == "tx":
            latest[node, seq] = [time, node, seq, math.nan, math.nan]
            attempts.append(latest[node, seq])
        elif (attempt := latest.get((node, seq))) and math.isnan(attempt[column := 3 + (event == "timeout")]):
            attempt[column] = time
    return attempts


def step_fluid(system, step):
    """The flow model in small time steps: bytes sent and late by node, and the queue at each step."""
    policies, count = system.policies, round(system.duration / step)
    times = system.start + step * np.arange(count + 1)
    capacity = system.capacity.at(times + step / 2)
    sent, arrived, served = (
        np.zeros((count + 1, len(policies.ramp))),
        np.zeros(count + 1),
        np.zeros(count + 1),
    )
    rate, late = system.start_rate.copy(), np.zeros(len(policies.ramp))
    waiting, jumps = np.zeros(len(rate), bool), list(zip(*system.jumps, strict=True))
    lag, delay = np.rint(policies.timeout / step).astype(int), round(system.base_delay / step)
    for now in range(count):
        while jumps and jumps[0][0] <= times[now]:
            _, node, rate[node] = jumps.pop(0)
        then = np.maximum(now - lag, 0)
        overdue = arrived[then] > served[max(now - delay, 0)] + 1e-12
        rate = np.where(overdue & ~waiting, policies.floor + policies.backoff * rate, rate)
        waiting, growth = overdue, ~overdue * policies.ramp * step
        sent[now + 1] = sent[now] + (rate + growth / 2) * step
        rate = rate + growth
        late += overdue * (sent[then + 1] - sent[then]).diagonal()
        arrived[now + 1] = sent[now + 1] @ policies.cost
        served[now + 1] = min(served[now] + capacity[now] * step, arrived[now + 1])
    return sent[-1], late, arrived - served


def serve_packets(times, work, capacity):
    """When each packet leaves a first-come-first-served queue."""
    left, free = [], -math.inf
    for time, amount in zip(times, work, strict=True):
        free = capacity.time_to_serve(capacity.served_by(np.array([max(time, free)])) + amount)[0]
        left.append(free)
    return np.array(left)


def timeout_turns(attempts):
    """(time, starts) of each turn of one node, from its (sent, acked, fired) attempts."""
    turns, late = [], False
    for _, acked, fired in attempts:
        if not math.isnan(fired) and not late:
            late = True
            turns.append((max([fired, *(time for time, _ in turns[-1:])]), True))
        elif math.isnan(fired) and not math.isnan(acked) and late:
            late = False
            turns.append((max(acked, turns[-1][0]), False))
    return turns
