"""Decides each node's control from what it had in flight: a fixed window, a growing one, or none.

A sender with a window fills it, so what is in flight after a burst of sends is the window.
"""

from typing import Any, NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.flow.model.senders import SENDER, Control
from analyzer.flow.model.system import Jumps
from analyzer.flow.senders.growing import CLEARLY_BETTER, fit_growing
from analyzer.flow.senders.messages import MessageLog
from analyzer.flow.senders.window_events import SEND, WindowEvents, as_counted_by, window_events

FITS = 0.15
"""A window that misses what is in flight by less than this share describes the node."""
_SURELY_FIXED = FITS / 3
"""If a fixed window misses by less than this, no growing one is looked for."""
_SLOWS = 0.7
"""A node reacts to timeouts if it then sends new messages at under this share of its pace before them."""
_LEAST_TIMEOUTS = 20
"""It takes so many timeouts to show that."""
_STEADY_PAUSE = 0.5
"""Devices pause between messages if the pauses vary by less than this share of what their cycles do."""
_MOST_PAUSING_NODES = 64
_MOST_PAUSES = 30_000
_LEAST_PAUSES = 10
"""Each device must have sent so many messages."""


class WindowFit(NamedTuple):
    senders: np.ndarray
    misfit: np.ndarray
    """For each node, the share by which its window misses what it had in flight. If it has none, that is 0,
    or 1 if it slows down after timeouts all the same."""
    limits: Jumps
    """When each window opened and closed, as the node or its devices started and stopped."""
    most_in_flight: np.ndarray


def fit_windows(log: MessageLog, senders: np.ndarray, stated: dict[str, np.ndarray], end: float) -> WindowFit:
    """Return each node's control and the settings of its window.

    `senders` holds what is known so far, and `stated` says by setting for which nodes that must stay.
    """
    senders = senders.copy()
    count = len(senders)
    events = window_events(log)

    def settle(nodes: np.ndarray | bool, **settings: Any) -> None:
        for name, value in settings.items():
            senders[name] = np.where(nodes & ~stated[name], value, senders[name])

    settle(True, start_window=_first_burst(events[False], count))
    fixed_misfit, size, from_oldest = _fit_fixed(events, senders, stated)
    slows = _slows_after_timeouts(log, count)
    may_grow = np.where(
        stated["control"], senders["control"] == Control.GROWING, fixed_misfit > _SURELY_FIXED
    )
    growing, growing_misfit = fit_growing(events, senders, stated, may_grow)
    tolerated = np.where(senders["from_oldest"], 2 * FITS, FITS)  # Its protocol is known to keep a window.
    grows = growing_misfit < np.minimum(tolerated, CLEARLY_BETTER * fixed_misfit)
    grows |= slows & (fixed_misfit > FITS)
    devices = _count_pausing_devices(log, size, ~grows & (fixed_misfit > FITS))
    pauses = devices > 0
    is_fixed = (fixed_misfit <= FITS) | pauses | stated["window"]
    settle(True, control=np.select([grows, is_fixed], [Control.GROWING, Control.FIXED], Control.NONE))

    grows = senders["control"] == Control.GROWING
    is_fixed = senders["control"] == Control.FIXED
    settle(grows, **{name: growing[name] for name in SENDER.names or () if name != "control"})
    settle(is_fixed, window=np.where(pauses, devices, size), from_oldest=from_oldest & ~pauses)
    limits, pause = _limits_and_pauses(as_counted_by(events, senders), senders, end)
    settle(grows | is_fixed, pause=pause)
    misfit = np.select([grows, is_fixed & ~pauses, slows & ~is_fixed], [growing_misfit, fixed_misfit, 1.0])
    return WindowFit(senders, np.nan_to_num(misfit, posinf=0.0), limits, most_in_flight=size)


def _first_burst(events: np.ndarray, count: int) -> np.ndarray:
    """Return what each node had in flight after its first burst of sends."""
    bursts = events[events["ends_burst"]][::-1]
    size = np.ones(count)
    size[bursts["node"]] = bursts["in_flight"]
    return size


def _fit_fixed(
    events: WindowEvents, senders: np.ndarray, stated: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each node's misfit, size and `from_oldest`, if its window is the most that it had in flight."""
    count = len(senders)
    misfits = {}
    sizes = {}
    for key, part in events.items():
        bursts = part[part["ends_burst"]]
        node = bursts["node"]
        size = np.zeros(count)
        np.maximum.at(size, node, bursts["in_flight"])
        sizes[key] = size = np.where(stated["window"], senders["window"], size)
        missed = np.bincount(node, np.abs(size[node] - bursts["in_flight"]), count)
        misfits[key] = np.nan_to_num(ratio(missed, size * np.bincount(node, minlength=count)), nan=1.0)
    from_oldest = np.where(stated["from_oldest"], senders["from_oldest"], misfits[True] < misfits[False])
    from_oldest |= senders["from_oldest"] & (sizes[False] == sizes[True])  # With no loss, the two ways agree.
    misfit, size = (np.where(from_oldest, by_key[True], by_key[False]) for by_key in (misfits, sizes))
    return misfit, size, from_oldest


def _count_pausing_devices(log: MessageLog, least: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the number of devices behind each `chosen` node, if each pauses between messages; or else 0.

    With W devices, the message W places after the k-th follows the k-th answer by a steady pause, however
    the round trips vary. If messages come from outside, the sends are steady and that gap is not.
    """
    devices = np.zeros(len(least))
    for node in np.flatnonzero(chosen)[:_MOST_PAUSING_NODES]:
        messages = np.flatnonzero(log.opens & (log.attempts.node == node))[:_MOST_PAUSES]
        sent = log.attempts.sent[messages]
        ended = np.sort(log.ended[messages])
        steadiest = _STEADY_PAUSE
        most = min(4 * int(least[node]), len(messages) // _LEAST_PAUSES)
        for size in range(max(int(least[node]), 1), most):
            pause, cycle = (np.std(sent[size:] - times[:-size]) for times in (ended, sent))
            if pause < steadiest * cycle:
                steadiest = pause / cycle
                devices[node] = size
    return devices


def _slows_after_timeouts(log: MessageLog, count: int) -> np.ndarray:
    """Return, for each node, whether it sends clearly fewer new messages just after its timeouts."""
    attempts = log.attempts
    fired = np.flatnonzero(log.fired)
    node = attempts.node[fired]
    timer = attempts.timer[fired]
    # The nodes are put end to end in time, so that one search serves them all.
    stride = 8 * (np.nanmax(np.r_[attempts.fired, attempts.sent]) - attempts.sent[0])
    times = np.sort((attempts.sent + stride * attempts.node)[log.opens])

    def sent_from(timers: float) -> np.ndarray:
        """Count the new messages in one timer's time, from so many timers after each timeout."""
        start = attempts.fired[fired] + stride * node + timers * timer
        return np.bincount(node, times.searchsorted(start + timer) - times.searchsorted(start), count)

    # Timeouts follow bursts, so the pace before them may be above the usual.
    mean_rate = np.bincount(attempts.node[log.opens], minlength=count) / (np.ptp(attempts.sent) or 1.0)
    before = np.minimum(sent_from(-2), mean_rate * np.bincount(node, timer, count))
    return (sent_from(0) < _SLOWS * before) & (np.bincount(node, minlength=count) >= _LEAST_TIMEOUTS)


def _limits_and_pauses(events: np.ndarray, senders: np.ndarray, end: float) -> tuple[Jumps, np.ndarray]:
    """Return when each window's limit changed, and the mean time for which a place in it stayed empty.

    A window opens at the node's first send, and closes at its last if that is well before the end.
    """
    parts = [Jumps()]
    pause = np.zeros(len(senders))
    for of_node in np.split(events, np.flatnonzero(np.diff(events["node"])) + 1) if len(events) else ():
        node = of_node["node"][0]
        time = of_node["time"]
        sends = of_node["what"] == SEND
        if senders["control"][node] == Control.NONE:
            continue
        if senders["control"][node] == Control.FIXED:
            limit = _places_in_use(of_node, senders["window"][node])
            active = np.arange(len(of_node)) < np.flatnonzero(sends)[-1]
            empty = (limit - of_node["in_flight"]).clip(0) * active
            pause[node] = empty[:-1] @ np.diff(time) / sends.sum()
        else:
            limit = np.full(len(of_node), senders["window"][node])
            pause[node] = (time - np.maximum.accumulate(np.where(sends, time[0], time)))[sends].mean()
        changes = np.flatnonzero(np.diff(limit, prepend=0) != 0) if limit[0] < np.inf else np.zeros(1, int)
        times = np.r_[-np.inf, time[changes]]
        sizes = np.r_[0.0, limit[changes]]
        if end - time[sends][-1] > np.diff(time[sends]).max(initial=0.0):
            times = np.r_[times, time[sends][-1]]
            sizes = np.r_[sizes, 0.0]
        parts.append(Jumps(times, np.full(len(times), node), sizes))
    time, node, size = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(time, kind="stable")
    return Jumps(time[order], node[order], size[order]), pause


def _places_in_use(events: np.ndarray, window: float) -> np.ndarray:
    """Return a fixed window's size at each of one node's events, as its devices start and stop one by one."""
    sends = events["what"] == SEND
    in_flight = events["in_flight"]
    stays_full = in_flight.max() >= window and np.median(window - in_flight[sends]) <= FITS * window + 1
    if not stays_full:
        return np.full(len(events), window)
    filled = in_flight * sends
    so_far = np.maximum.accumulate(filled)
    from_now = np.maximum(np.maximum.accumulate(filled[::-1])[::-1], filled[sends][-1])
    return np.minimum(np.minimum(so_far, from_now), window)
