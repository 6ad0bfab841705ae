"""Reads the senders' minimum timeout, and its kind, from the timers that fired."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from analyzer.support.units import show_duration
from analyzer.tcp.firings import Firings

LINUX_MIN_TIMEOUT = 0.2
WINDOWS_SHORTEST, WINDOWS_LONGEST = 0.02, 0.3
"""What Windows accepts for MinRtoMs. The longest is the default of its client editions."""
_RFC_MIN_TIMEOUT = 1.0
_ALIKE = 0.001
"""Timers that a floor sets differ by less than this."""
_EXACT_DIGITS = 5
"""Only a simulator's timers are round numbers of seconds to so many places."""
_CLEARLY_MORE = 1.5
"""One kind of minimum must explain this many times the timers of the other, to overrule the usual kind."""
_FEWEST_TIMERS = 3
"""Fewer show no minimum of their own: a timer may be mismeasured, or still be backed off."""
_WHEEL_SHARE = 1 / 8
_TICKS = 0.01
"""Linux's timers fire late: by up to that share of their length, and by some ticks of its clock."""
_UNSEEN_PROBE = 1.4
"""A loss probe that the capture missed makes the timer after it seem up to so much longer."""
_ROUND_NUMBERS = np.outer(10.0 ** np.arange(-3, 3), (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8)).ravel().round(6)
_NEARLY = 0.12
"""People set round numbers, so a minimum within this share of one is taken to be it."""
_MODE_SHARE_OF_FLOOR = 1 / 4
_MODE_SHARE_OF_ADDED = 1 / 5
"""Timers of one length show a minimum if they are this share of all. The deviation sets the others."""
_TOO_SHORT_SHARE = 1 / 3
"""If this share of the timers is shorter than the assumed minimum allows, that is wrong."""
_DOUBTFUL_SHARE = 0.15
"""The minimum is in doubt if this share of the timers, and more than one, is too short for it."""
_FITTING_SHARE = 1 / 3
"""So is one that was read from the timers, if under this share of them shows it clear of the deviation."""
_BEYOND_BACKOFF = 3
"""So is that of a flow whose timers all add this multiple of it, which one back-off does not explain."""


class MinTimeouts(NamedTuple):
    seconds: np.ndarray
    """For each flow."""
    source: np.ndarray
    """For each flow: flag, metadata, inferred, default, or unknown where `seconds` is only a guess."""
    additive: bool
    """Linux adds its minimum to the round trip. RFC 6298 makes it a floor under the whole timer."""


def read_minimum(
    firings: Firings, stack: str | None, route: np.ndarray, stated: np.ndarray, source: np.ndarray
) -> MinTimeouts:
    """Return each flow's minimum: the one `stated` by the user in that `source`, or else what timers show.

    `route` numbers each flow's pair of hosts. Flows on one route share a minimum.
    """
    first_timers = firings.take(firings.is_first_timer)
    first_timeouts = first_timers.take(~first_timers.is_probe)
    additive = _is_additive(first_timeouts, stack, stated)
    if additive:
        default = LINUX_MIN_TIMEOUT
        shown = _added_by_route(first_timers, route)
    else:
        default = WINDOWS_LONGEST if stack == "windows" else _RFC_MIN_TIMEOUT
        shown = np.full(len(route), _floor(first_timeouts, stack))
    cases = [~np.isnan(stated), ~np.isnan(shown)]
    return MinTimeouts(
        seconds=np.select(cases, [stated, shown], default),
        source=np.select(cases, [source, "inferred"], "default" if additive else "unknown"),
        additive=additive,
    )


def minimum_note(minimum: MinTimeouts) -> Iterator[str]:
    """Yield a sentence on the minimums that were read from the timers, if any was."""
    if len(inferred := np.unique(minimum.seconds[minimum.source == "inferred"])):
        values = " to ".join(dict.fromkeys(map(show_duration, (inferred[0], inferred[-1]))))
        kind = "added to the round trip" if minimum.additive else "a floor under the whole timer"
        yield f"The timers show a minimum of {values}, which is {kind}. --current-min-timeout states another."


def in_doubt(firings: Firings, minimum: MinTimeouts, delivered: np.ndarray) -> bool:
    """Return whether the timers cast doubt on an added minimum that the user did not state."""
    unstated = np.isin(minimum.source, ("inferred", "default")) & minimum.additive
    timers = firings.take(firings.is_first_timer & unstated[firings.flow])
    # No timer is shorter than rttvar allows. If one seems so, our estimate was not the sender's.
    timers = timers.take(timers.timer - timers.srtt > timers.rttvar / 2)
    added = timers.timer - timers.srtt
    seconds = minimum.seconds[timers.flow]

    too_short = np.count_nonzero(added < seconds * (1 - _NEARLY))
    may_be_shorter = too_short > max(1, _DOUBTFUL_SHARE * len(added))
    inferred = minimum.source[timers.flow] == "inferred"
    fits = (timers.rttvar < seconds) & (added <= seconds * (1 + _WHEEL_SHARE) + _TICKS)
    thinly_shown = fits[inferred].sum() < _FITTING_SHARE * inferred.sum()
    least_multiple = np.full(len(delivered), np.nan)
    np.fmin.at(least_multiple, timers.flow, added / np.maximum(seconds, timers.rttvar))
    may_be_longer = delivered[least_multiple > _BEYOND_BACKOFF].sum() > _DOUBTFUL_SHARE * delivered.sum()
    return bool(may_be_shorter or thinly_shown or may_be_longer)


def _is_additive(timeouts: Firings, stack: str | None, stated: np.ndarray) -> bool:
    """Return whether the timers follow the round trip. Under a floor they are alike whatever that is."""
    may_be_linux = stack in ("linux", None)
    timer, srtt, rttvar = timeouts.timer, timeouts.srtt, timeouts.rttvar
    if stack == "windows" or not len(timer):
        return may_be_linux
    minimum = stated[timeouts.flow]
    if stack != "linux" and not np.isnan(minimum).any():
        error_as_floor = np.median(np.abs(timer - np.maximum(minimum, srtt + rttvar)))
        error_as_added = np.median(np.abs(timer - srtt - np.maximum(minimum, rttvar)))
        if abs(error_as_floor - error_as_added) < _ALIKE:
            return may_be_linux
        return bool(error_as_added < error_as_floor)
    over_default = np.median(timer) - LINUX_MIN_TIMEOUT
    if may_be_linux and _ALIKE < over_default <= srtt.min() + _WHEEL_SHARE * LINUX_MIN_TIMEOUT + _TICKS:
        return True
    # Linux's ticks make its timers alike too. But a simulator's SYN may look like Linux's.
    may_be_floor = timer[np.isin(timer.round(_EXACT_DIGITS), _ROUND_NUMBERS)] if stack == "linux" else timer
    for_floor = len(_mode(may_be_floor))
    for_added = len(_mode(timer - srtt))
    if max(for_floor, for_added) < max(_FEWEST_TIMERS, _CLEARLY_MORE * min(for_floor, for_added)):
        return may_be_linux
    return for_added > for_floor


def _mode(values: np.ndarray) -> np.ndarray:
    """Return the largest set of nearly equal values."""
    if not len(values):
        return values
    ordered = np.sort(values)
    sizes = ordered.searchsorted(ordered + _ALIKE, "right") - np.arange(len(ordered))
    return ordered[sizes.argmax() :][: sizes.max()]


def _floor(timeouts: Firings, stack: str | None) -> float:
    """Return the timers' mode, or else the round number above most of them, or NaN if none fired.

    Some stacks do not restart the timer at a fast retransmit, so that it seems shorter than it was.
    """
    timer = timeouts.timer
    if not len(timer):
        return np.nan
    mode = _mode(timer)
    if len(mode) >= max(_FEWEST_TIMERS, _MODE_SHARE_OF_FLOOR * len(timer)):
        floor = round(float(np.median(mode)), 2)
    else:
        raised = timer[timer > timeouts.srtt + timeouts.rttvar]
        rough = np.quantile(raised, 0.75) if len(raised) else timer.min()
        floor = float(_ROUND_NUMBERS[_ROUND_NUMBERS[:-1].searchsorted(rough / (1 + _NEARLY / 2))])
    return min(max(floor, WINDOWS_SHORTEST), WINDOWS_LONGEST if stack == "windows" else np.inf)


def _added_by_route(timers: Firings, route: np.ndarray) -> np.ndarray:
    """Return each flow's added minimum, from its route's timers or else from all. NaN is Linux's default."""
    added = timers.timer - timers.srtt
    overall = _added_minimum(added, LINUX_MIN_TIMEOUT)
    assumed = LINUX_MIN_TIMEOUT if np.isnan(overall) else overall
    by_route = np.full(route.max() + 1, np.nan)
    order = np.argsort(route[timers.flow], kind="stable")
    routes, starts, counts = np.unique(route[timers.flow][order], return_index=True, return_counts=True)
    for index in np.flatnonzero(counts >= _FEWEST_TIMERS):
        on_route = order[starts[index] : starts[index] + counts[index]]
        by_route[routes[index]] = _added_minimum(added[on_route], assumed)
    return np.where(np.isnan(by_route), overall, by_route)[route]


def _added_minimum(added: np.ndarray, assumed: float) -> float:
    """Return the minimum that explains most of what timers add to the round trip, or NaN if `assumed` does.

    The other timers were set by the round trip's deviation, were still backed off, or are mismeasured.
    """
    ordered = np.sort(added[added > 0])

    def timers_explained(minimum: np.ndarray) -> np.ndarray:
        earliest = minimum - _TICKS / 4
        latest = minimum * (1 + _WHEEL_SHARE) + _TICKS
        return ordered.searchsorted(latest) - ordered.searchsorted(earliest)

    votes = timers_explained(ordered)
    # Our estimate of the round trip is not quite the sender's, so `assumed` gets the benefit of the doubt:
    # a mode needs twice its votes, and timers that are merely too short need three times.
    for_assumed = timers_explained(assumed * np.array([1 - _NEARLY / 2, 1])).max()
    too_short = ordered[ordered < assumed * (1 - _NEARLY)]
    if votes.max(initial=0) >= max(_FEWEST_TIMERS, 2 * for_assumed + 1, _MODE_SHARE_OF_ADDED * len(added)):
        minimum = _rounded(ordered[votes.argmax()] / (1 + _WHEEL_SHARE / 4))
    elif len(too_short) >= max(_FEWEST_TIMERS, 3 * for_assumed + 1, _TOO_SHORT_SHARE * len(added)):
        minimum = _rounded(np.quantile(too_short, 0.25))  # The deviation set most, so this is an upper bound.
    else:
        return np.nan
    return np.nan if assumed <= minimum < _UNSEEN_PROBE * assumed else minimum


def _rounded(seconds: float) -> float:
    """Return the round number that is near, or else two significant digits."""
    nearest = _ROUND_NUMBERS[np.abs(_ROUND_NUMBERS - seconds).argmin()]
    return float(nearest if abs(seconds / nearest - 1) <= _NEARLY else f"{seconds:.2g}")
