"""Reads each node's control from what it had in flight.

A sender with a window fills it, so what is in flight after a burst of sends is the window. A candidate
policy is fed the log's own answers and timeouts, and is judged by how far its window is from that.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.flow.model import senders as steps
from analyzer.flow.model.senders import SENDER, WINDOW_STATE, Control
from analyzer.flow.model.system import Jumps
from analyzer.flow.senders.messages import NONE, MessageLog
from analyzer.support.jit import borrowing_kernel

FITS = 0.15
"""A window that misses what is in flight by less than this share describes the node."""
_ANSWER, _CLOSE, _TIMEOUT, _FAST_RESEND, _SEND = range(5)
"""An `_ANSWER` moves the window on. A `_CLOSE` only frees a place in it. Ties are sorted in this order."""
_EVENT = np.dtype(
    [("time", "f8"), ("sent", "f8"), ("node", "i8"), ("what", "i8"), ("used", "i8"), ("fills", "?")],
    align=True,
)
"""`used` is what is in flight after the event. A send `fills` the window if it is the last of a burst."""
_STATE = np.dtype(WINDOW_STATE + [(name, SENDER[name]) for name in SENDER.names or ()], align=True)
_SEARCH_EVENTS = 30_000
_MOST_FITTED_ALONE = 8
_EXACT = 0.03
"""A misfit that no other policy is sought for."""
_CLEARLY_BETTER = 0.7
"""A node gets a policy of its own if that leaves no more than this share of the common one's misfit."""
_CUTS = (((0.0,), 0.5), ((0.0, 0.5), 0.0), ((0.7, 0.75, 0.8, 0.875), 0.0))
_GROWTHS = (0.5, 1.0, 2.0)
"""The search starts from the best of each of these groups of usual values for `cut`, with a `slow_start`."""
_AT_LIMIT = 0.1
"""A window may have a limit only if it was at its largest for this share of the sends."""
_STEPS = {"growth": 0.4, "growth_per_answer": 0.02, "cut": 0.1, "slow_start": 0.1}
_LARGEST = {"growth": np.inf, "growth_per_answer": 1.0, "cut": 0.95, "slow_start": 1.0}
_WORTH_A_SWITCH = 0.95
"""A limit, or a slow start at first, is taken if it leaves no more than this share of the misfit."""
_SLOWS = 0.7
"""A node reacts to timeouts if it then sends new messages at under this share of its pace before them."""
_LEAST_MESSAGES = 20


class Windows(NamedTuple):
    senders: np.ndarray
    misfit: np.ndarray
    """For each node, the share by which its window misses what it had in flight. If it has none, that is 0,
    or 1 if it slows down after timeouts all the same."""
    limits: Jumps
    """When each window opened and closed, as the node or its devices started and stopped."""


class _Fit(NamedTuple):
    misfit: float
    settings: dict[str, Any]


def fit_windows(log: MessageLog, senders: np.ndarray, stated: dict[str, np.ndarray], end: float) -> Windows:
    """`senders` holds what is known so far, and `stated` says by setting for which nodes it must stay."""
    senders, count = senders.copy(), len(senders)
    events = {from_oldest: _events(log, from_oldest) for from_oldest in (False, True)}

    def settle(nodes: np.ndarray, **settings: Any) -> None:
        for name, value in settings.items():
            senders[name] = np.where(nodes & ~stated[name], value, senders[name])

    every = np.ones(count, bool)
    settle(every, start_window=_first_burst(events[False], count))
    fixed_misfit, size, from_oldest = _fit_fixed(events, senders, stated)
    slows = _slows_after_timeouts(log, count)
    may_grow = np.where(stated["control"], senders["control"] == Control.GROWING, fixed_misfit > FITS / 3)
    growing, growing_misfit = _fit_growing(events, senders, stated, may_grow)
    tolerated = np.where(senders["from_oldest"], 2 * FITS, FITS)  # Its protocol is known to keep a window.
    grows = growing_misfit < np.minimum(tolerated, _CLEARLY_BETTER * fixed_misfit)
    grows |= slows & (fixed_misfit > FITS)
    paused = _size_with_pauses(log, size, ~grows & (fixed_misfit > FITS))
    stays = (fixed_misfit <= FITS) | (paused > 0) | stated["window"]
    settle(every, control=np.where(grows, Control.GROWING, np.where(stays, Control.FIXED, Control.NONE)))

    grows, stays = senders["control"] == Control.GROWING, senders["control"] == Control.FIXED
    settle(grows, **{name: growing[name] for name in SENDER.names or () if name != "control"})
    settle(stays, window=np.where(paused > 0, paused, size), from_oldest=from_oldest & (paused == 0))
    own = np.concatenate([part[senders["from_oldest"][part["node"]] == key] for key, part in events.items()])
    limits, pause = _limits_and_pause(own, senders, end)
    settle(grows | stays, pause=pause)
    misfit = np.where(grows, growing_misfit, np.where(stays & (paused == 0), fixed_misfit, 0.0))
    misfit[slows & ~grows & ~stays] = 1.0
    return Windows(senders, np.nan_to_num(misfit, posinf=0.0), limits)


def _events(log: MessageLog, from_oldest: bool) -> np.ndarray:
    """All that moves a window, by node and then in time order."""
    attempts = log.attempts
    opens = np.flatnonzero(log.opens)
    opens = opens[np.argsort(attempts.node[opens], kind="stable")]
    ended = log.ended[opens]
    freed = ended
    if from_oldest:
        edges = np.flatnonzero(np.diff(attempts.node[opens])) + 1
        freed = np.concatenate([np.maximum.accumulate(part) for part in np.split(ended, edges)])
    moves = (freed == ended) & (log.answered[opens] < np.inf)
    fired = np.flatnonzero(log.fired)
    fast = np.flatnonzero((log.previous != NONE) & ~log.fired[log.previous])
    packets = np.r_[opens, opens, fired, log.previous[fast]]
    events = np.zeros(len(packets), _EVENT)
    events["time"] = np.r_[attempts.sent[opens], freed, attempts.fired[fired], attempts.sent[fast]]
    events["what"] = np.repeat(
        [_SEND, _CLOSE, _TIMEOUT, _FAST_RESEND], [len(opens)] * 2 + [len(fired), len(fast)]
    )
    events["what"][len(opens) : 2 * len(opens)][moves] = _ANSWER
    events["node"] = attempts.node[packets]
    events["sent"] = attempts.sent[packets]
    events = events[np.lexsort((events["what"], events["time"], events["node"]))]
    sends = events["what"] == _SEND
    events["used"] = np.cumsum(sends.astype(np.int64) - (events["what"] <= _CLOSE))
    events["fills"] = sends & ~np.roll(sends, -1)
    return events


def _first_burst(events: np.ndarray, count: int) -> np.ndarray:
    fills = events[events["fills"]][::-1]
    burst = np.ones(count)
    burst[fills["node"]] = fills["used"]
    return burst


def _fit_fixed(
    events: dict[bool, np.ndarray], senders: np.ndarray, stated: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's misfit, size and way of counting, if its window is the most that it had in flight."""
    count, misfits, sizes = len(senders), [], []
    for part in events.values():
        fills = part[part["fills"]]
        size = np.zeros(count)
        np.maximum.at(size, fills["node"], fills["used"])
        size = np.where(stated["window"], senders["window"], size)
        missed = np.bincount(fills["node"], np.abs(size[fills["node"]] - fills["used"]), count)
        misfits.append(
            np.nan_to_num(ratio(missed, size * np.bincount(fills["node"], minlength=count)), nan=1.0)
        )
        sizes.append(size)
    from_oldest = np.where(stated["from_oldest"], senders["from_oldest"], misfits[1] < misfits[0])
    from_oldest |= senders["from_oldest"] & (sizes[0] == sizes[1])  # With no loss, the two ways agree.
    return np.where(from_oldest, *misfits[::-1]), np.where(from_oldest, *sizes[::-1]), from_oldest


def _size_with_pauses(log: MessageLog, least: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The number of devices of each of these nodes, if each pauses between its messages; or else 0.

    With W devices, the message W places after the k-th follows the k-th answer by a steady pause, however
    the round trips vary. If messages come from outside, the sends are steady and that gap is not."""
    sizes = np.zeros(len(least))
    for node in np.flatnonzero(nodes)[: 8 * _MOST_FITTED_ALONE]:
        own = np.flatnonzero(log.opens & (log.attempts.node == node))[:_SEARCH_EVENTS]
        sent, ended = log.attempts.sent[own], np.sort(log.ended[own])
        best = 0.5
        for size in range(
            max(int(least[node]), 1), min(4 * int(least[node]), len(own) // _LEAST_MESSAGES * 2)
        ):
            pause, cycle = (np.std(sent[size:] - times[:-size]) for times in (ended, sent))
            if pause < best * cycle:
                best, sizes[node] = pause / cycle, size
    return sizes


def _slows_after_timeouts(log: MessageLog, count: int) -> np.ndarray:
    attempts = log.attempts
    fired = np.flatnonzero(log.fired)
    stride = 8 * (np.nanmax(np.r_[attempts.fired, attempts.sent]) - attempts.sent[0])
    times = np.sort((attempts.sent + stride * attempts.node)[log.opens])

    def sent_from(timers: float) -> np.ndarray:
        """New messages in one timer's time, from so many timers after each timeout."""
        start = attempts.fired[fired] + stride * attempts.node[fired] + timers * attempts.timer[fired]
        within = times.searchsorted(start + attempts.timer[fired]) - times.searchsorted(start)
        return np.bincount(attempts.node[fired], within, count)

    # Timeouts follow bursts, so the pace before them may be above the usual.
    timed = np.bincount(attempts.node[fired], attempts.timer[fired], count)
    usual = np.bincount(attempts.node[log.opens], minlength=count) / (np.ptp(attempts.sent) or 1.0) * timed
    before = np.minimum(sent_from(-2), usual)
    enough = np.bincount(attempts.node[fired], minlength=count) >= _LEAST_MESSAGES
    return (sent_from(0) < _SLOWS * before) & enough


def _fit_growing(
    events: dict[bool, np.ndarray], senders: np.ndarray, stated: dict[str, np.ndarray], nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The senders if these `nodes` had growing windows, and each one's misfit. Nodes mostly run the same
    software, so they share one policy unless their own is clearly better."""
    fitted, misfit = senders.copy(), np.full(len(senders), np.inf)
    sends = np.bincount(events[False]["node"], events[False]["fills"], len(senders)) * nodes
    alone = [np.arange(len(nodes)) == node for node in np.argsort(-sends)[:_MOST_FITTED_ALONE] if sends[node]]
    for group in [nodes] * bool(nodes.any()) + alone * (len(alone) > 1):
        if not (misfit[group] > _EXACT).any():
            continue
        chosen = {key: part[group[part["node"]]] for key, part in events.items()}
        trial = _with(senders, stated, _search(chosen, senders, stated).settings)
        own = [part[trial["from_oldest"][part["node"]] == key] for key, part in chosen.items()]
        missed, used = _follow(np.concatenate(own), trial)
        better = group & (ratio(missed, used) < _CLEARLY_BETTER * misfit)
        fitted[better], misfit[better] = trial[better], ratio(missed, used)[better]
    return fitted, misfit


def _search(events: dict[bool, np.ndarray], senders: np.ndarray, stated: dict[str, np.ndarray]) -> _Fit:
    """Try each kind of policy with a few rates of growth, and refine the best by ever smaller steps."""
    samples = {key: _sample(part) for key, part in events.items()}
    present = np.unique(samples[False]["node"])
    senders, stated = senders[present], {name: mask[present] for name, mask in stated.items()}
    samples = {key: part[np.isin(part["node"], present)] for key, part in samples.items()}
    for part in samples.values():
        part["node"] = present.searchsorted(part["node"])

    def best_of(candidates: Iterable[dict[str, Any]]) -> _Fit:
        fits = []
        for settings in candidates:
            missed, used = _follow(samples[settings["from_oldest"]], _with(senders, stated, settings)).sum(
                axis=1
            )
            fits.append(_Fit(missed / max(used, 1), settings))
        return min(fits, key=lambda fit: fit.misfit)

    def refined(best: _Fit, shares: tuple[float, ...]) -> _Fit:
        events = samples[best.settings["from_oldest"]]
        used = events["used"][events["fills"]]
        switches = [{"start_threshold": np.inf}, {"start_threshold": 0.0}, {"window": np.inf}]
        if len(used) and np.mean(used == used.max()) > _AT_LIMIT:
            switches.append({"window": float(used.max())})
        for share in shares:
            for names in (("growth", "growth_per_answer"), ("cut", "slow_start"), ("growth", "cut")):
                moves = itertools.product((0, -share, share), repeat=2)
                best = best_of(_moved(best.settings, dict(zip(names, move, strict=True))) for move in moves)
            other = best_of(best.settings | switch for switch in switches)
            best = other if other.misfit < _WORTH_A_SWITCH * best.misfit else best
        return best

    usual = bool(senders["from_oldest"].any())
    countings = [usual] if stated["from_oldest"].all() else [usual, not usual]
    kinds = [
        {"from_oldest": from_oldest, "cuts_once": once, "rounds_up": rounds_up}
        for from_oldest, once, rounds_up in itertools.product(countings, (True, False), (False, True))
    ]
    starts = [
        best_of(
            kind | {"cut": cut, "slow_start": slow_start, "growth": growth, "growth_per_answer": per_answer}
            for kind, cut, growth, per_answer in itertools.product(kinds, cuts, _GROWTHS, (0.0, 1 / 16))
        )
        for cuts, slow_start in _CUTS
    ]
    best = min((refined(start, (1.0, 0.5, 0.5)) for start in starts), key=lambda fit: fit.misfit)
    return refined(best, (0.5, 0.25, 0.25, 0.125, 0.125))


def _moved(settings: dict[str, Any], moves: dict[str, float]) -> dict[str, Any]:
    return settings | {
        name: round(min(max(settings[name] + move * _STEPS[name], 0.0), _LARGEST[name]), 6)
        for name, move in moves.items()
    }


def _sample(events: np.ndarray) -> np.ndarray:
    """The first events of each node: enough in all for a search, and of few enough nodes to hold cycles."""
    nodes, first, inverse = np.unique(events["node"], return_index=True, return_inverse=True)
    each = _SEARCH_EVENTS // max(min(len(nodes), 4 * _MOST_FITTED_ALONE), 1)
    return events[np.arange(len(events)) - first[inverse] < each][:_SEARCH_EVENTS]


def _with(senders: np.ndarray, stated: dict[str, np.ndarray], settings: dict[str, Any]) -> np.ndarray:
    changed = senders.copy()
    for name, value in settings.items():
        changed[name][~stated[name]] = value
    return changed


def _follow(events: np.ndarray, senders: np.ndarray) -> np.ndarray:
    """Two rows by node: the messages by which its window missed those in flight, and the sum of those."""
    nodes = np.zeros(len(senders), _STATE)
    nodes[list(SENDER.names or ())] = senders
    sums = np.zeros((2, len(senders)))
    _follow_windows(events, nodes, sums)
    return sums


@borrowing_kernel
def _follow_windows(events: np.ndarray, nodes: np.ndarray, sums: np.ndarray) -> None:
    for node in nodes:
        node["allowed"] = node["earned"] = node["start_window"]
        node["threshold"] = node["start_threshold"]
        node["cut_time"] = -np.inf
    for event in events:
        node = nodes[event["node"]]
        if event["what"] == _ANSWER:
            steps.grow_window(node)
        elif event["what"] == _TIMEOUT:
            steps.cut_window(node, event["time"], event["sent"])
        elif event["what"] == _FAST_RESEND:
            steps.halve_window(node, event["time"], event["sent"])
        elif event["fills"]:
            sums[0, event["node"]] += abs(np.floor(node["allowed"]) - event["used"])
            sums[1, event["node"]] += event["used"]


def _limits_and_pause(events: np.ndarray, senders: np.ndarray, end: float) -> tuple[Jumps, np.ndarray]:
    """A window opens at the node's first send, and closes at its last if that is well before the end. A
    fixed one does so place by place. The pause is the time for which a place stayed empty, for each send."""
    parts, pause = [Jumps()], np.zeros(len(senders))
    for own in np.split(events, np.flatnonzero(np.diff(events["node"])) + 1) if len(events) else ():
        node, time, sends = own["node"][0], own["time"], own["what"] == _SEND
        sender, since_event = senders[node], np.diff(time, prepend=time[0])
        if sender["control"] == Control.NONE:
            continue
        limit = np.full(len(own), sender["window"])
        if sender["control"] == Control.FIXED:
            empty = sender["window"] - own["used"]
            if (
                own["used"].max() >= sender["window"]
                and np.median(empty[sends]) <= FITS * sender["window"] + 1
            ):
                filled = own["used"] * sends
                so_far, from_now = np.maximum.accumulate(filled), np.maximum.accumulate(filled[::-1])[::-1]
                limit = np.minimum(
                    np.minimum(so_far, np.maximum(from_now, filled[sends][-1])), sender["window"]
                )
            active = np.arange(len(own)) < np.flatnonzero(sends)[-1]
            empty_time = ((limit - own["used"]).clip(0) * active)[:-1] @ since_event[1:]
            pause[node] = empty_time / sends.sum()
        else:
            pause[node] = (time - np.maximum.accumulate(np.where(sends, time[0], time)))[sends].mean()
        changes = np.flatnonzero(np.diff(limit, prepend=0) != 0) if limit[0] < np.inf else np.zeros(1, int)
        times, sizes = np.r_[-np.inf, time[changes]], np.r_[0.0, limit[changes]]
        if end - time[sends][-1] > np.diff(time[sends]).max(initial=0.0):
            times, sizes = np.r_[times, time[sends][-1]], np.r_[sizes, 0.0]
        parts.append(Jumps(times, np.full(len(times), node), sizes))
    time, node, size = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(time, kind="stable")
    return Jumps(time[order], node[order], size[order]), pause
