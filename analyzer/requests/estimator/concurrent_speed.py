"""Fits the speed of a server that serves attempts side by side, from the work that each seems to have needed.

Counts of answers will not do here. They come in lumps after a burst, and a few stragglers outweigh the rest.
"""

from collections.abc import Callable

import numpy as np

from analyzer.requests.estimator.disciplines.discipline import Served, Visits
from analyzer.requests.estimator.speed import SHORTEST_QUICK_SPELL, STOPPED, Speed, speed_steps
from analyzer.requests.regimes import Regimes, find_regimes
from analyzer.requests.system.steps import Steps

_SLOWDOWNS = 2 ** np.r_[0, 0.5:4.5:0.5, 5, 6, -0.5, -1, -2]
"""The factors on the service time that are tried for a stretch. The usual one comes first."""
_TOP_SPEED = 4
_LEAST_SPREAD = 0.25
"""The floor of the standard deviation of the logarithms of service times."""
_MEDIAN_STEP = 0.954
"""The median distance between two draws from a standard normal distribution."""
_MOST_COST = 3.0
"""The most log-likelihood that one attempt can contribute for or against a speed."""
_FEWEST_UNBIASED = 30
"""With fewer attempts clear of timeouts, all attempts are taken at face value."""
_ROUNDS = 3
_RAREST = 0.005
"""An attempt's surprise is minus the logarithm of the share of attempts that took longer, and is 1 on
average. That share is taken to be at least this."""
_USUAL_SURPRISE = 1.5
"""Only the surprise above this is evidence of a pause."""
_MOST_LOST_IN_PAUSE = 0.1
"""It was no pause if over this share of its attempts timed out although they started shortly before its
end."""


def fit_concurrent_speed(visits: Visits, serve: Callable[[Visits], Served], *, shared: bool) -> Speed:
    """Return the speed over time. `shared` says whether attempts slow each other down."""
    pauses = find_pauses(visits, serve(visits).service / visits.size)
    work = serve(visits.on_clock(pauses.integral)).service / visits.size
    counted = np.flatnonzero((visits.first | ~visits.censored) & (work > 0))
    if not len(counted):
        return Speed(even=pauses, abrupt=pauses, slowest=pauses, penalty=0.0, mean=1e-9)
    midpoints = (visits.start + visits.end)[counted] / 2
    counted = counted[np.argsort(midpoints, kind="stable")]
    midpoints = np.sort(midpoints)

    # Amid timeouts at a shared server, the work that an attempt received is only a lower bound.
    unbiased = ~((visits.amid_timeouts | visits.censored)[counted] & shared)
    if np.count_nonzero(unbiased) < _FEWEST_UNBIASED:
        unbiased[:] = True
    # Without a queue, an attempt that timed out may just have been lost.
    may_be_lost = visits.censored[counted] & (not shared)
    regimes = _find_slowdowns(work[counted], unbiased, ignored=may_be_lost)

    edges = np.r_[midpoints[regimes.first], midpoints[-1]]
    times = np.union1d(edges, pauses.time)
    calm = np.repeat(regimes.usual, np.diff(regimes.first, append=len(counted))) & unbiased
    reference = counted[calm if calm.any() else unbiased]
    is_short = np.add.reduceat(unbiased, regimes.first, dtype=int) < SHORTEST_QUICK_SPELL
    # Where attempts share the server, all the lost work must be accounted for, and only the mean does that.
    average = np.mean if shared else np.median
    speeds = np.ones(len(regimes.first))
    speed = pauses
    # Attempts that overlap a spell lie partly outside it, so its speed is found by iteration.
    for _ in range(0 if regimes.usual.all() else _ROUNDS):
        usual_work = average(work[reference])
        regime_work = np.array([average(part) for part in np.split(work[counted], regimes.first[1:])])
        speeds = np.where(regimes.usual, 1.0, speeds * usual_work / np.maximum(regime_work, 1e-9))
        speeds = speeds.clip(1 / _SLOWDOWNS.max(), _TOP_SPEED)
        speeds[(speeds > 1) & is_short] = 1.0
        speed = speed_steps(times, speed_steps(edges, np.r_[speeds, 1.0]).at(times) * pauses.at(times))
        work = serve(visits.on_clock(speed.integral)).service / visits.size
    penalty = regimes.penalty + np.log(len(counted)) * (len(pauses.time) - 1) / 2
    return Speed(
        even=speed, abrupt=speed, slowest=speed, penalty=float(penalty), mean=float(work[counted].mean())
    )


def _find_slowdowns(work: np.ndarray, unbiased: np.ndarray, *, ignored: np.ndarray) -> Regimes:
    """Return the stretches of attempts whose work differs from the usual by one factor."""
    logs = np.log(work) - np.median(np.log(work[unbiased]))
    spread = max(float(np.median(np.abs(np.diff(logs, prepend=0.0)))) / _MEDIAN_STEP, _LEAST_SPREAD)
    residuals = (logs[:, None] - np.log(_SLOWDOWNS)) / spread
    residuals[~unbiased] = np.maximum(residuals[~unbiased], 0)
    costs = np.minimum(residuals**2 / 2, _MOST_COST)
    return find_regimes(costs * ~ignored[:, None])


def find_pauses(visits: Visits, work: np.ndarray) -> Steps:
    """Return a speed that stops in each pause: a gap between answers in which far too many slow attempts
    began.

    A gap is no pause if the last attempts in it timed out, since they would have been answered at its end.
    """
    answers = np.unique(visits.end[~visits.censored])
    gaps = len(answers) + 1
    gap = answers.searchsorted(visits.start, "right")
    gap_end = np.r_[answers, np.inf][gap]
    began_near_end = gap_end - visits.start < visits.latency / 2
    begun = np.bincount(gap, minlength=gaps)
    lost = np.bincount(gap, visits.censored & began_near_end, gaps)
    is_pause = np.zeros(gaps, bool)
    for _ in range(_ROUNDS):  # Each round leaves the pauses found so far out of what is usual.
        usual = np.sort(work[~visits.censored & ~is_pause[gap]])
        surprise = -np.log(1 - usual.searchsorted(work) / (len(usual) + 1)).clip(np.log(_RAREST))
        evidence = np.bincount(gap, surprise - _USUAL_SURPRISE, gaps)
        is_pause = (evidence >= np.log(len(gap))) & (lost <= _MOST_LOST_IN_PAUSE * begun)
    pauses = np.flatnonzero(is_pause)
    pauses = pauses[(pauses > 0) & (pauses < len(answers))]
    times = np.c_[answers[pauses - 1], answers[pauses]].ravel()
    return speed_steps(np.r_[-1.0, times], np.r_[1.0, np.tile([STOPPED, 1.0], len(pauses))])
