"""Sorts a TCP trace's timeouts into kinds, and links those that fired in a row for the same data."""

import numpy as np

from analyzer.common.audit import NEEDED, SPURIOUS, UNKNOWN
from analyzer.tcp.evidence import Timeouts
from analyzer.trace.causes import Cause

NOTABLE = np.dtype(
    [
        *((name, "f8") for name in ("sent", "size", "acked", "fired", "timer", "trip", "deviation")),
        *(("seq", "i8"), ("retry_of", "i8"), ("flow", "i4"), ("cause", "i1")),
    ]
)
"""An attempt that timed out, or that was sent because of a timeout."""
BY_TIMER = (Cause.TIMEOUT, Cause.AMBIGUOUS)


def link_timeouts(notable: np.ndarray, last_ack: np.ndarray) -> Timeouts:
    """`last_ack` is each flow's latest."""
    fired = notable[~np.isnan(notable["fired"])]
    fired = fired[np.lexsort((fired["fired"], fired["flow"]))]
    flow, timer, own = fired["flow"], fired["timer"], np.arange(len(fired))
    resends = notable[np.isin(notable["cause"], BY_TIMER)]
    answer = find(resends["flow"], resends["retry_of"], flow, fired["seq"])
    cause, size = np.append(resends["cause"], Cause.AMBIGUOUS)[answer], np.append(resends["size"], 0)[answer]
    lost = np.isnan(fired["acked"]) & (cause == Cause.TIMEOUT) & (last_ack[flow] > fired["fired"])
    kind = np.select([fired["acked"] > fired["fired"], lost], [SPURIOUS, NEEDED], UNKNOWN)

    before = find(flow, fired["seq"], flow, fired["retry_of"])
    backs_off = np.isin(fired["cause"], BY_TIMER) & (before >= 0) & (before < own)
    first = _roots(np.where(backs_off, before, own))
    run = _roots(np.where(backs_off & (kind[before] == kind), before, own))
    armed = (fired["fired"] - timer)[run]

    # A recovery is charged to the run of the flow's last timeout before it, and goes if that run goes.
    recovery = notable[notable["cause"] == Cause.RECOVERY]
    latest = _latest_before(flow, fired["fired"], recovery["flow"], recovery["sent"])
    size = size + np.bincount(run[latest[latest >= 0]], recovery["size"][latest >= 0], len(fired))
    return Timeouts(
        flow=flow,
        kind=kind,
        fired=fired["fired"],
        timer=timer,
        base=timer[first],
        previous=np.where(backs_off, timer[before], np.nan),
        bytes=size,
        run=run,
        elapsed=fired["fired"] - armed,
        silence=fired["acked"] - armed,
        trip=fired["trip"][first],
        deviation=fired["deviation"][first],
    )


def _roots(parent: np.ndarray) -> np.ndarray:
    """Where each chain starts. A parent never comes after its child."""
    while ((higher := parent[parent]) != parent).any():
        parent = higher
    return parent


def _latest_before(
    flow: np.ndarray, key: np.ndarray, wanted_flow: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """For each wanted pair, the entry of that flow with the greatest key that is not above it, or -1."""
    order = np.lexsort((np.r_[key, wanted], np.r_[flow, wanted_flow]))
    is_entry = order < len(key)
    place = np.maximum.accumulate(np.where(is_entry, np.arange(len(order)), -1))[~is_entry]
    found = np.empty(len(wanted), np.int64)
    found[order[~is_entry] - len(key)] = np.where(place >= 0, order[place], -1)
    return np.where(np.append(flow, -1)[found] == wanted_flow, found, -1)


def find(flow: np.ndarray, seq: np.ndarray, wanted_flow: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted pair, the entry that equals it, or -1."""
    found = _latest_before(flow, seq, wanted_flow, wanted)
    return np.where(np.append(seq, 0)[found] == wanted, found, -1)
