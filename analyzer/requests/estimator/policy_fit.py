"""Reads each edge's policy from a log: its timeout, attempts, waits, hedges and limits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from analyzer.common.arrays import quantiles, ratio
from analyzer.requests.calls.log import Log, indices_by_key
from analyzer.requests.estimator.client_limits import (
    TIMER_TOLERANCE,
    find_breaker,
    find_cutoff,
    find_deadline,
    find_retry_cap,
)
from analyzer.requests.estimator.policies import STATED, Policies, overridden
from analyzer.requests.estimator.waits import fit_waits
from analyzer.requests.system.parts import EDGE
from analyzer.trace.timers import round_setting

_SHORTEST = 1e-6
_NEAR_DEADLINE = 1 - TIMER_TOLERANCE
_LEAST_AGREEING = 0.75
"""A client has one setting if this share of the edges that show one agree, and at least two."""
_HEDGE_OVERLAP = 0.05
"""By a coarse clock, a retry may seem to start a little before the attempt that it repeats has ended. A hedge
overlaps that attempt by more than this share."""
_FEWEST_RETRIES = 20
"""An edge with fewer retries gets the waits that were fitted to all edges together."""


def fit_policies(
    log: Log,
    *,
    timeouts: np.ndarray,
    metadata: Sequence[Mapping[str, Any]],
    linked: bool,
    client: np.ndarray,
    repeatable: np.ndarray,
) -> Policies:
    """Return the policies that the log shows.

    `timeouts` and `metadata` are what is stated about each edge. A `client`'s edges share its retry budget
    and its breaker. Unless attempts are `linked` to their retries, each is a request.
    """
    count = len(metadata)
    # The first edge of each client owns the state that they share.
    _, owner, client = np.unique(client, return_index=True, return_inverse=True)
    edges = EDGE(count, owner=owner[client])
    longest = np.full(count, _SHORTEST)
    np.maximum.at(longest, log.edge[log.answered], log.latency[log.answered])
    timer_spread = _fit_timers(log, edges, timeouts, longest)

    rows_by_client = indices_by_key(client[log.edge], len(owner))
    troubled_clients = np.unique(client[log.edge[~log.answered]])
    rows_by_owner = {int(owner[number]): rows_by_client[number] for number in troubled_clients}
    refused = _fit_breakers(log, edges, rows_by_owner)
    is_hedge = _fit_hedges(log, edges)
    _fit_waits(log, edges, is_hedge)
    shows_retry = _would_show_retry(log, edges, is_hedge) & ~refused
    attempts_known = _fit_attempts(log, edges, shows_retry, rows_by_owner)
    _share_attempts(edges, attempts_known, repeatable)
    _apply_metadata(edges, attempts_known, metadata)
    return Policies(
        edges=edges,
        attempts_known=attempts_known | (not linked),
        repeatable=repeatable,
        longest=longest,
        timer_spread=timer_spread,
        rate=np.bincount(log.edge[log.number == 0], minlength=count) / max(float(log.start[-1]), 1e-9),
        refused=refused,
    )


def _fit_timers(log: Log, edges: np.ndarray, stated: np.ndarray, longest: np.ndarray) -> np.ndarray:
    """Write timeouts, deadlines and proxies' timers into `edges`, and return the spread of each timeout."""
    count = len(edges)
    rows_by_edge = indices_by_key(log.edge, count)
    is_first = log.number == 0

    def median_latency(which: np.ndarray) -> np.ndarray:
        return quantiles(log.edge[which], log.latency[which], count, 0.5)[0]

    # First attempts are the better guide, since a deadline may cut retries short.
    rough_timeout = overridden(median_latency(log.timed_out), median_latency(log.timed_out & is_first))
    for edge in np.unique(log.edge[~log.answered]):
        edges["deadline"][edge] = find_deadline(log, rows_by_edge[edge], rough_timeout[edge])
        edges["cutoff"][edge] = find_cutoff(log, rows_by_edge[edge])
    at_deadline = log.end - log.opened > _NEAR_DEADLINE * edges["deadline"][log.edge]
    fired = log.timed_out & (is_first | ~at_deadline)
    low, median, high = quantiles(log.edge[fired], log.latency[fired], count, 0.1, 0.5, 0.9)
    timeout = np.maximum(
        overridden(np.array([round_setting(length) for length in median]), stated), _SHORTEST
    )
    for siblings in indices_by_key(edges["owner"], count):
        if len(siblings) > 1:
            for setting in (timeout, edges["deadline"], edges["cutoff"]):
                _share_timer(setting, siblings, longest)
    edges["timeout"] = timeout
    return np.nan_to_num(np.maximum(high - timeout, timeout - low) / timeout)


def _share_timer(setting: np.ndarray, siblings: np.ndarray, longest: np.ndarray) -> None:
    """Give a `setting` that several of a client's edges show to its other edges, if their answers allow
    it."""
    is_shown = np.isfinite(setting[siblings])
    if not is_shown.any():
        return
    shown = setting[siblings[is_shown]]
    agreeing = shown[abs(shown - np.median(shown)) <= TIMER_TOLERANCE * shown]
    if len(agreeing) >= max(2, _LEAST_AGREEING * len(shown)):
        setting[siblings[~is_shown & (longest[siblings] < agreeing.min())]] = np.median(agreeing)


def _fit_breakers(log: Log, edges: np.ndarray, rows_by_owner: Mapping[int, np.ndarray]) -> np.ndarray:
    """Write circuit breakers into `edges`, and return which attempts they refused."""
    refused = np.zeros(log.count, bool)
    for owner, rows in rows_by_owner.items():
        if breaker := find_breaker(log, rows):
            edges["trips"][owner] = breaker.trips_after
            edges["rests"][owner] = breaker.rest
            refused[breaker.refused] = True
    return refused


def _waits_before(log: Log, rows: np.ndarray) -> np.ndarray:
    """Return the time from the end of the previous attempt to the start of each of these."""
    return np.asarray(log.start[rows] - log.end[log.previous[rows]])


def _fit_hedges(log: Log, edges: np.ndarray) -> np.ndarray:
    """Write the delays of hedges into `edges`, and return which attempts are hedges.

    An edge hedges if most of its second attempts overlap their first.
    """
    count = len(edges)
    seconds = np.flatnonzero((log.previous >= 0) & (log.number == 1))
    waits = _waits_before(log, seconds)
    overlaps = waits < -_HEDGE_OVERLAP * log.latency[log.previous[seconds]]
    overlapping = np.bincount(log.edge[seconds[overlaps]], minlength=count)
    edge_hedges = 2 * overlapping > np.bincount(log.edge[log.number == 1], minlength=count)
    is_hedge = np.zeros(log.count, bool)
    is_hedge[seconds] = edge_hedges[log.edge[seconds]] & (waits < 0)
    (delay,) = quantiles(log.edge[is_hedge], (log.start - log.opened)[is_hedge], count, 0.5)
    edges["hedge"] = np.nan_to_num(delay, nan=np.inf)
    return is_hedge


def _fit_waits(log: Log, edges: np.ndarray, is_hedge: np.ndarray) -> None:
    """Write the waits between retries into `edges`."""
    retries = np.flatnonzero((log.previous >= 0) & ~is_hedge)
    waits = np.maximum(_waits_before(log, retries), 0)
    for name, value in fit_waits(waits, log.number[retries])._asdict().items():
        edges[name] = value
    for edge, rows in enumerate(indices_by_key(log.edge[retries], len(edges))):
        if _FEWEST_RETRIES <= len(rows) < len(retries):
            for name, value in fit_waits(waits[rows], log.number[retries[rows]])._asdict().items():
                edges[name][edge] = value


def _would_show_retry(log: Log, edges: np.ndarray, is_hedge: np.ndarray) -> np.ndarray:
    """Return the attempts after which the client was free to retry, and the log would show it if it did."""
    longest_wait = _waits_before(log, np.flatnonzero(log.previous >= 0)).max(initial=0.0)
    before_log_ends = log.end + 2 * longest_wait <= log.end.max()
    before_deadline = log.end - log.opened + longest_wait < _NEAR_DEADLINE * edges["deadline"][log.edge]
    would_show = before_log_ends & (~log.last | before_deadline)
    would_show[log.previous[is_hedge]] = False
    would_show[is_hedge] &= ~log.answered[log.previous[is_hedge]]
    return np.asarray(would_show)


def _fit_attempts(
    log: Log, edges: np.ndarray, shows_retry: np.ndarray, rows_by_owner: Mapping[int, np.ndarray]
) -> np.ndarray:
    """Write the limits on attempts, and what is retried, into `edges`.

    Return for each edge whether its limit is known, because a request ran out of attempts.
    """
    count = len(edges)
    retried = ~log.last
    most = np.ones(count, np.int64)
    np.maximum.at(most, log.edge, log.number + 1)
    edges["attempts"] = most
    at_limit = log.number + 1 == most[log.edge]

    def per_edge(which: np.ndarray) -> np.ndarray:
        return np.bincount(log.edge[which], minlength=count)

    # A first attempt that failed shows no limit, since its client may not retry errors at all.
    wanted_retry = log.timed_out | (log.failed & (log.number > 0))
    is_known = per_edge(shows_retry & at_limit & wanted_retry) > 0
    could_retry = shows_retry & ~(at_limit & is_known[log.edge])
    for owner, rows in rows_by_owner.items():
        if cap := find_retry_cap(log, rows, could_retry=could_retry & log.timed_out, retried=retried):
            edges["most_retrying"][owner] = cap
            could_retry[rows[~retried[rows] & log.timed_out[rows]]] = False
    for name, ended_so in (("after_timeout", log.timed_out), ("after_failure", log.failed)):
        eligible = could_retry & ended_so
        overall = np.mean(retried[eligible]) if eligible.any() else 1.0
        edges[name] = np.nan_to_num(ratio(per_edge(eligible & retried), per_edge(eligible)), nan=overall)
    return np.asarray(is_known)


def _share_attempts(edges: np.ndarray, is_known: np.ndarray, repeatable: np.ndarray) -> None:
    """Give an edge that never ran out of attempts the usual limit of its client's other edges, and mark it
    `is_known` if theirs is. Methods that cannot be repeated are a group of their own."""
    attempts = edges["attempts"]
    group = 2 * edges["owner"] + repeatable
    for number in np.flatnonzero(np.bincount(group) > 1):
        members = group == number
        shown = members & is_known
        if shown.any():
            usual = int(np.bincount(attempts[shown]).argmax())
            is_known |= members & (attempts <= usual)
        else:
            usual = int(attempts[members].max())
        attempts[members & ~shown] = np.maximum(attempts[members & ~shown], usual)


def _apply_metadata(
    edges: np.ndarray, attempts_known: np.ndarray, metadata: Sequence[Mapping[str, Any]]
) -> None:
    """Overwrite what was read from the log with what the trace's metadata states."""
    for edge, stated in enumerate(metadata):
        for key, field in STATED.items():
            if stated.get(key) is not None:
                edges[field][edge] = stated[key]
        attempts_known[edge] |= stated.get("attempts") is not None
        if stated.get("retry_budget") is not None:  # The budget explains the retries that were not made.
            edges["after_timeout"][edge] = 1.0
            edges["after_failure"][edge] = 1.0
