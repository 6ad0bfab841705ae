"""A server's speed over time, where attempts are served side by side: from how much work each seems to have
needed.

Counts of answers will not do here. They come in lumps after a burst, and a few stragglers outweigh the rest.
"""

from collections.abc import Callable

import numpy as np

from analyzer.requests.estimator.disciplines.discipline import Served, Visits
from analyzer.requests.estimator.speed import LASTING, Speed, steps_from
from analyzer.requests.regimes import find_regimes
from analyzer.requests.system.steps import Steps

_FACTORS = 2 ** np.r_[0, 0.5:4.5:0.5, 5, 6, -0.5, -1, -2]
_LEAST_SPREAD = 0.25
_OUTLIER = 3.0
"""In log-likelihood, the most that one attempt can say for or against a speed."""
_FEWEST_FAIR = 30
_ROUNDS = 3
_STOPPED = 1e-3
_RAREST, _EXPECTED = 0.005, 1.5
"""An attempt's surprise is minus the logarithm of the share that took longer, and is 1 on average. One alone
can only be so rare, and only what exceeds the second speaks for a pause."""


def fit_pace(visits: Visits, serve: Callable[[Visits], Served], shared: bool) -> Speed:
    """`shared` says whether attempts slow each other down."""
    pauses = find_pauses(visits, serve(visits).service / visits.size)
    service = serve(visits.on_clock(pauses.integral)).service / visits.size
    counted = np.flatnonzero((visits.first | ~visits.censored) & (service > 0))
    if not len(counted):
        return Speed(pauses, pauses, pauses, 0.0, 1e-9)
    middles = (visits.start + visits.end)[counted] / 2
    counted, middles = counted[np.argsort(middles, kind="stable")], np.sort(middles)
    # Amid timeouts at a shared server, the work that an attempt had shows only the least that is usual.
    is_bound = (visits.amid_timeouts | visits.censored)[counted] & shared
    fair = ~is_bound if np.count_nonzero(~is_bound) >= _FEWEST_FAIR else np.ones(len(counted), bool)
    logs = np.log(service[counted]) - np.median(np.log(service[counted[fair]]))
    spread = max(float(np.median(np.abs(np.diff(logs, prepend=0.0)))) / 0.954, _LEAST_SPREAD)
    off = (logs[:, None] - np.log(_FACTORS)) / spread
    off[~fair] = np.maximum(off[~fair], 0)
    costs = np.minimum(off**2 / 2, _OUTLIER)
    # With no queue, an attempt that timed out may just have been lost.
    regimes = find_regimes(costs * ~(visits.censored[counted, None] & (not shared)))
    sizes, edges = np.diff(regimes.first, append=len(logs)), np.r_[middles[regimes.first], middles[-1]]
    usual, speeds, speed = np.repeat(regimes.usual, sizes), np.ones(len(sizes)), pauses
    # Attempts that overlap a spell lie partly outside it, so its speed is found by iteration. Where they
    # share the server, all the work that was lost must be accounted for, and that is in the mean.
    typical = np.mean if shared else np.median
    for _ in range(0 if regimes.usual.all() else _ROUNDS):
        level = typical(service[counted[usual & fair if (usual & fair).any() else fair]])
        seen = np.array([typical(part) for part in np.split(service[counted], regimes.first[1:])])
        speeds = np.where(regimes.usual, 1.0, speeds * level / np.maximum(seen, 1e-9)).clip(
            1 / _FACTORS.max(), 4
        )
        speeds[(speeds > 1) & (np.add.reduceat(fair, regimes.first, dtype=int) < LASTING)] = 1.0
        times = np.union1d(edges, pauses.time)
        speed = steps_from(times, steps_from(edges, np.r_[speeds, 1.0]).at(times) * pauses.at(times))
        service = serve(visits.on_clock(speed.integral)).service / visits.size
    penalty = regimes.penalty + np.log(len(logs)) * (len(pauses.time) - 1) / 2
    return Speed(speed, speed, speed, float(penalty), float(service[counted].mean()))


def find_pauses(visits: Visits, service: np.ndarray) -> Steps:
    """Gaps between answers in which attempts began, and far too many of those were slow. It is no pause if
    the last of them timed out: they would have been answered when it ended."""
    answers = np.unique(visits.end[~visits.censored])
    gap = answers.searchsorted(visits.start, "right")
    until = np.r_[answers, np.inf][gap]
    recent = until - visits.start < (visits.end - visits.start) / 2
    begun, lost = (np.bincount(gap, one, len(answers) + 1) for one in (None, visits.censored & recent))
    found = np.zeros(len(begun), bool)
    for _ in range(_ROUNDS):  # Each round knows better what is usual.
        usual = np.sort(service[~visits.censored & ~found[gap]])
        surprise = -np.log(1 - usual.searchsorted(service) / (len(usual) + 1)).clip(np.log(_RAREST))
        evidence = np.bincount(gap, surprise - _EXPECTED, len(begun))
        found = (evidence >= np.log(len(gap))) & (lost <= 0.1 * begun)
    paused = np.flatnonzero(found)
    paused = paused[(paused > 0) & (paused < len(answers))]
    return steps_from(
        np.r_[-1.0, np.c_[answers[paused - 1], answers[paused]].ravel()],
        np.r_[1.0, np.tile([_STOPPED, 1.0], len(paused))],
    )
