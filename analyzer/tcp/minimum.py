"""Reads the senders' minimum timeout, and its kind, from the timers that fired."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from analyzer.support.units import show_duration
from analyzer.tcp.runs import Firings

LINUX_MIN_TIMEOUT = 0.2
WINDOWS_MIN_TIMEOUTS = (0.02, 0.3)
"""What its MinRtoMs accepts. The longest is the default of its client editions."""
_RFC_MIN_TIMEOUT = 1.0
_ALIKE = 0.001
"""Timers that a floor sets differ by less than this."""
_EXACT_DIGITS = 5
"""Only a simulator's timers are round numbers of seconds to so many places."""
_CLEARLY_MORE = 1.5
_FEWEST_TIMERS = 3
"""Fewer show no minimum of their own: a timer may be mismeasured, or still be backed off."""
_WHEEL, _TICKS = 1 / 8, 0.01
"""Linux's timers fire late: by up to this share of their length, and by some ticks of its clock."""
_UNSEEN_PROBE = 1.4
"""A loss probe that the capture missed makes the timer after it seem up to so much longer."""
_ROUND_NUMBERS = np.outer(10.0 ** np.arange(-3, 3), (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8)).ravel().round(6)
_NEARLY = 0.12
"""People set round numbers, so a minimum within this share of one is taken to be it."""


class Minimum(NamedTuple):
    seconds: np.ndarray
    """For each flow, as is `source`."""
    source: np.ndarray
    """flag, metadata, inferred, default, or unknown where `seconds` is only a guess."""
    additive: bool
    """Linux adds its minimum to the round trip. RFC 6298 makes it a floor under the whole timer."""


def read_minimum(
    firings: Firings, stack: str | None, route: np.ndarray, stated: np.ndarray, source: np.ndarray
) -> Minimum:
    """The last three are per flow: a number for its pair of hosts, the minimum that the user gave or NaN, and
    where that came from. Flows on one `route` share a minimum."""
    first = firings.take(np.isnan(firings.previous))
    additive = _is_additive(first.take(~first.probe), stack, stated)
    if additive:
        default = LINUX_MIN_TIMEOUT
        shown = _added_by_route(first, route)
    else:
        default = WINDOWS_MIN_TIMEOUTS[1] if stack == "windows" else _RFC_MIN_TIMEOUT
        shown = np.full(len(route), _floor(first.take(~first.probe), stack))
    found = np.where(np.isnan(shown), "default" if additive else "unknown", "inferred")
    given = ~np.isnan(stated)
    seconds = np.where(given, stated, np.where(np.isnan(shown), default, shown))
    return Minimum(seconds, np.where(given, source, found), additive)


def describe(minimum: Minimum) -> Iterator[str]:
    """What was read from the timers, if anything."""
    if len(read := np.unique(minimum.seconds[minimum.source == "inferred"])):
        values = " to ".join(dict.fromkeys(map(show_duration, (read[0], read[-1]))))
        kind = "added to the round trip" if minimum.additive else "a floor under the whole timer"
        yield f"The timers show a minimum of {values}, which is {kind}. --current-min-timeout states another."


def _is_additive(first: Firings, stack: str | None, stated: np.ndarray) -> bool:
    """Timers under a floor are alike whatever the round trip. With an added minimum, they follow it."""
    usual = stack in ("linux", None)
    if stack == "windows" or not len(first.timer):
        return usual
    if stack != "linux" and not np.isnan(minimum := stated[first.flow]).any():
        as_floor = np.median(np.abs(first.timer - np.maximum(minimum, first.trip + first.margin)))
        as_added = np.median(np.abs(first.timer - first.trip - np.maximum(minimum, first.margin)))
        return usual if abs(as_floor - as_added) < _ALIKE else bool(as_added < as_floor)
    over_default = np.median(first.timer) - LINUX_MIN_TIMEOUT
    if usual and _ALIKE < over_default <= first.trip.min() + _WHEEL * LINUX_MIN_TIMEOUT + _TICKS:
        return True
    timers = first.timer
    if stack == "linux":  # Its ticks make timers alike too. But a simulator's SYN may look like its own.
        timers = timers[np.isin(timers.round(_EXACT_DIGITS), _ROUND_NUMBERS)]
    floored, added = len(_most_alike(timers)), len(_most_alike(first.timer - first.trip))
    if max(floored, added) < max(_FEWEST_TIMERS, _CLEARLY_MORE * min(floored, added)):
        return usual
    return added > floored


def _most_alike(values: np.ndarray) -> np.ndarray:
    """The largest set of nearly equal values."""
    ordered = np.sort(values)
    stops = ordered.searchsorted(ordered + _ALIKE, "right")
    sizes = stops - np.arange(len(ordered))
    return ordered[sizes.argmax() :][: sizes.max()] if len(ordered) else ordered


def _floor(first: Firings, stack: str | None) -> float:
    """The length at which timers pile up, or else the round number above most of them.

    Some stacks do not restart the timer at a fast resend, so that it seems shorter than it was. The result is
    NaN if none fired.
    """
    if not len(first.timer):
        return np.nan
    alike = _most_alike(first.timer)
    beyond_estimate = first.timer[first.timer > first.trip + first.margin]
    if len(alike) >= max(_FEWEST_TIMERS, len(first.timer) / 4):
        shown = round(float(np.median(alike)), 2)
    else:
        longer = np.quantile(beyond_estimate, 0.75) if len(beyond_estimate) else first.timer.min()
        shown = float(_ROUND_NUMBERS[_ROUND_NUMBERS[:-1].searchsorted(longer / (1 + _NEARLY / 2))])
    shortest, longest = WINDOWS_MIN_TIMEOUTS
    return min(max(shown, shortest), longest if stack == "windows" else np.inf)


def _added_by_route(first: Firings, route: np.ndarray) -> np.ndarray:
    """Each flow's added minimum: what its route's timers show, or else all. NaN for Linux's default."""
    excess, timed = first.timer - first.trip, route[first.flow]
    overall = _added(excess, LINUX_MIN_TIMEOUT)
    shown = np.full(route.max() + 1, np.nan)
    order = np.argsort(timed, kind="stable")
    routes, starts, counts = np.unique(timed[order], return_index=True, return_counts=True)
    for which in np.flatnonzero(counts >= _FEWEST_TIMERS):
        of_route = excess[order[starts[which] : starts[which] + counts[which]]]
        shown[routes[which]] = _added(of_route, LINUX_MIN_TIMEOUT if np.isnan(overall) else overall)
    return np.where(np.isnan(shown), overall, shown)[route]


def _added(excess: np.ndarray, assumed: float) -> float:
    """The minimum that explains most of what timers add to the round trip, or NaN if `assumed` will do.

    The others were set by the round trip's deviation, were still backed off, or are mismeasured.
    """
    ordered = np.sort(excess[excess > 0])

    def explained(minimum: np.ndarray) -> np.ndarray:
        return ordered.searchsorted(minimum * (1 + _WHEEL) + _TICKS) - ordered.searchsorted(
            minimum - _TICKS / 4
        )

    votes = explained(ordered)
    # Our estimate of the round trip is not quite the sender's, so `assumed` gets the benefit of the doubt.
    for_assumed = explained(assumed * np.array([1 - _NEARLY / 2, 1])).max()
    too_short = ordered[ordered < assumed * (1 - _NEARLY)]
    if votes.max(initial=0) >= max(_FEWEST_TIMERS, 2 * for_assumed + 1, len(excess) / 5):
        shown = _rounded(ordered[votes.argmax()] / (1 + _WHEEL / 4))
    elif len(too_short) >= max(_FEWEST_TIMERS, 3 * for_assumed + 1, len(excess) / 3):
        shown = _rounded(np.quantile(too_short, 0.25))  # The deviation set most, so this is an upper bound.
    else:
        return np.nan
    return np.nan if assumed <= shown < _UNSEEN_PROBE * assumed else shown


def _rounded(seconds: float) -> float:
    nearest = _ROUND_NUMBERS[np.abs(_ROUND_NUMBERS - seconds).argmin()]
    return float(nearest if abs(seconds / nearest - 1) <= _NEARLY else f"{seconds:.2g}")
