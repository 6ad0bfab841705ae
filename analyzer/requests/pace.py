"""A server's speed over time, where attempts are served side by side: from how much work each seems to have
needed.

Counts of answers will not do here. They come in lumps after a burst, and a few stragglers outweigh the rest.
"""

from collections.abc import Callable

import numpy as np

from analyzer.requests.kinds.kind import Served, Visits
from analyzer.requests.regimes import find_regimes
from analyzer.requests.speed import Speed, steps_from
from analyzer.requests.system import Steps

_FACTORS = 2 ** np.r_[0, 0.5:4.5:0.5, 5, 6, -0.5, -1, -2]
_LEAST_SPREAD = 0.25
_OUTLIER = 3.0
"""In log-likelihood, the most that one attempt can say for or against a speed."""
_STOPPED = 1e-3


def fit_pace(visits: Visits, serve: Callable[[Visits], Served]) -> Speed:
    pauses = _pauses(visits, serve(visits).service)
    service = serve(visits.on_clock(pauses.integral)).service
    shown = np.flatnonzero(~visits.hidden & (service > 0))
    if not len(shown):
        return Speed(pauses, pauses, 0.0, 0.0, 0.0, 1e-9)
    middles = (visits.start + visits.end)[shown] / 2
    order = np.argsort(middles, kind="stable")
    middles, logs = middles[order], np.log(service[shown[order]])
    logs -= np.median(logs)
    spread = max(float(np.median(np.abs(np.diff(logs, prepend=0.0)))) / 0.954, _LEAST_SPREAD)
    regimes = find_regimes(np.minimum(((logs[:, None] - np.log(_FACTORS)) / spread) ** 2 / 2, _OUTLIER))
    parts = np.split(logs, regimes.first[1:])
    usual = [part for part, is_usual in zip(parts, regimes.usual, strict=True) if is_usual]
    level = np.median(np.concatenate(usual)) if usual else 0.0
    speeds = np.where(regimes.usual, 1.0, np.exp(level - np.array([np.median(part) for part in parts])))
    slow = steps_from(np.r_[middles[regimes.first], middles[-1]], np.r_[speeds, 1.0])
    times = np.union1d(slow.time, pauses.time)
    both = steps_from(times, slow.at(times) * pauses.at(times))
    penalty = regimes.penalty + np.log(len(logs)) * (len(pauses.time) - 1)
    return Speed(both, both, 0.0, 0.0, float(penalty), float(service[shown].mean()))


def _pauses(visits: Visits, service: np.ndarray) -> Steps:
    """Gaps between answers in which attempts began, and far too many of those were slow. It is no pause if
    the last of them timed out: they would have been answered when it ended."""
    answers = np.unique(visits.end[~visits.hidden])
    gap = answers.searchsorted(visits.start, "right")
    slow = service > np.quantile(service[~visits.hidden], 0.9)
    until = np.r_[answers, np.inf][gap]
    recent = until - visits.start < (visits.end - visits.start) / 2
    begun, were_slow, lost = (
        np.bincount(gap, one, len(answers) + 1) for one in (None, slow, visits.hidden & recent)
    )
    paused = np.flatnonzero((were_slow >= np.log(len(gap)) + 0.2 * begun) & (lost <= 0.1 * begun))
    paused = paused[(paused > 0) & (paused < len(answers))]
    return steps_from(
        np.r_[-1.0, np.c_[answers[paused - 1], answers[paused]].ravel()],
        np.r_[1.0, np.tile([_STOPPED, 1.0], len(paused))],
    )
