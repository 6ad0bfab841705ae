"""The likelihood of a back end's visits under a discipline, and the number of workers that maximises it.

Given a discipline and a number of workers, the log's times say what each attempt's service time must have
been. With the right ones, those times look like draws from one distribution. With the wrong ones they include
waiting, or are negative. So candidates are scored under a density that is estimated from the times
themselves.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import in_flight
from analyzer.requests.estimator.disciplines.discipline import Discipline, Visits
from analyzer.requests.system.parts import NO_LIMIT

DECISIVE = 8.0
"""A log-likelihood ratio that settles a question."""
FEW_VISITS = 30
"""Fewer visits are too few to estimate anything from."""
OUTLIER_DENSITY = 1e-4
"""The floor of the density. A few service times may be anything, as when two attempts swap places in
transit."""
DELAY_SHARES = (0.0, 0.5, 0.9)
"""The delays outside the server that are tried, as shares of the shortest latency."""
_NOISE_PER_ATTEMPT = 0.002
"""The error of the log-likelihood for each attempt, since the densities are estimates."""
_MOST_SCORED = 12_000
"""At most this many attempts are scored, to bound the time that a long log takes."""
_SIZES_PER_E_FOLD = 2.5
"""The search for the number of workers starts on a geometric grid with this density."""
_IMPOSSIBLE = -1e3
"""The log-likelihood of each visit, if hardly any has a positive service time."""
_QUARTILE_SAMPLE = 500
_MOST_CELLS = 20_000
_KERNEL_REACH = 8
"""The density's kernel reaches this many cells to each side, and its standard deviation is 2 cells."""
_KERNEL = np.exp(-0.5 * (np.arange(-_KERNEL_REACH, _KERNEL_REACH + 1) / 2) ** 2)
_SELF_WEIGHT = 0.95
"""What a point adds to its own density, as a share of the kernel's peak. It is split between two cells."""


class SizeFit(NamedTuple):
    workers: int
    delay: float
    scores: dict[int, float]
    """The log-likelihood of each number of workers that was tried."""

    @property
    def likelihood(self) -> float:
        return self.scores[self.workers]


def decisive_ratio(attempts: int) -> float:
    """Return the log-likelihood ratio that settles a question in a log of this many attempts."""
    return DECISIVE + _NOISE_PER_ATTEMPT * attempts


def has_known_wait(visits: Visits) -> np.ndarray:
    """Return which visits did not queue behind a censored one, whose end is unknown.

    A censored visit that later ones overtook held nobody up for long, and does not count.
    """
    next_answer = visits.next_answer
    blocks_others = visits.censored & (next_answer > visits.end)
    cleared_at = np.maximum.accumulate(np.where(blocks_others, next_answer, -np.inf))
    return visits.start >= np.r_[-np.inf, cleared_at[:-1]]


def visits_to_score(visits: Visits) -> np.ndarray:
    """Return which visits all candidates are scored on: answered first attempts whose wait is known."""
    scored = ~visits.censored & visits.first & has_known_wait(visits)
    return scored if scored.sum() >= FEW_VISITS else ~visits.censored


def make_scorer(
    discipline: Discipline, visits: Visits, scored: np.ndarray, *, shortest: float, tick: float
) -> Callable[[int, float], float]:
    """Return a function that gives the log-likelihood of the `scored` visits.

    It takes a number of workers, and the delay as a share of the `shortest` latency. In a long log, the
    stretch around the highest concurrency stands for the whole. `tick` is the resolution of the log's clock.
    """
    peak = int(visits.concurrency.argmax())
    first = min(max(peak - _MOST_SCORED // 2, 0), max(len(visits.start) - _MOST_SCORED, 0))
    stretch = slice(first, first + _MOST_SCORED)
    weight = 1.0
    if scored[stretch].sum() >= FEW_VISITS:
        weight = scored.sum() / scored[stretch].sum()
        visits = visits.take(stretch)
        scored = scored[stretch]
    dither = tick * (np.random.default_rng(0).random(scored.sum()) - 0.5)
    size = visits.size[scored]

    @cache
    def score(workers: int, delay_share: float) -> float:
        delay = delay_share * shortest
        served = discipline.serve(visits, workers, delay)
        density = _log_likelihood(served.service[scored] + dither, delay, size)
        return weight * (density + float(np.log(served.pace[scored]).sum()))

    return score


def fit_size(
    discipline: Discipline,
    visits: Visits,
    scored: np.ndarray,
    *,
    workers: int | None,
    shortest: float,
    tick: float,
    delay_shares: Sequence[float] = DELAY_SHARES,
) -> SizeFit:
    """Return the likeliest delay and, unless `workers` gives it, the likeliest number of workers."""
    score = make_scorer(discipline, visits, scored, shortest=shortest, tick=tick)
    if not discipline.limited:
        return SizeFit(NO_LIMIT, delay=0.0, scores={NO_LIMIT: score(NO_LIMIT, 0.0)})

    def best_score(size: int) -> float:
        return max(score(size, share) for share in delay_shares)

    sizes = {workers} if workers else _search_sizes(visits, best_score)
    best_size = max(sorted(sizes), key=best_score)
    best_share = max(delay_shares, key=lambda share: score(best_size, share))
    return SizeFit(best_size, delay=best_share * shortest, scores={size: best_score(size) for size in sizes})


def _search_sizes(visits: Visits, score: Callable[[int], float]) -> set[int]:
    """Return the numbers of workers that a search tries: a coarse grid, and then bisection around the
    best."""
    peak = max(int(in_flight(visits.start, np.fmax(visits.end, visits.released), visits.start).max()), 1)
    grid = np.geomspace(1, peak, 2 + int(_SIZES_PER_E_FOLD * np.log(peak)))
    tried = set(np.rint(grid).astype(int).tolist())
    while True:
        ordered = sorted(tried)
        best = ordered.index(max(ordered, key=score))
        midpoints = {(ordered[best] + neighbour) // 2 for neighbour in ordered[max(best - 1, 0) : best + 2]}
        if midpoints <= tried:
            return tried
        tried |= midpoints


def _log_likelihood(service: np.ndarray, delay: float, size: np.ndarray) -> float:
    """Return the leave-one-out log-likelihood of the service times, under a binned kernel estimate of their
    density on a logarithmic scale. Times that are not positive count as outliers."""
    logs = np.log(((service + delay) / size)[service > 0])
    if len(logs) < 2:
        return _IMPOSSIBLE * len(service)
    sample = np.sort(logs[:: len(logs) // _QUARTILE_SAMPLE + 1])
    lower_quartile, median, upper_quartile = (sample[len(sample) * quarter // 4] for quarter in (1, 2, 3))
    lowest = logs.min()
    silverman_width = (upper_quartile - lower_quartile) * len(logs) ** -0.2 / 3
    cell_width = max(silverman_width, (logs.max() - lowest) / _MOST_CELLS, 1e-6)
    position = (logs - lowest) / cell_width + _KERNEL_REACH
    cell = position.astype(int)
    fraction = position - cell
    cells = int(cell.max()) + _KERNEL_REACH + 2
    counts = np.bincount(cell, 1 - fraction, cells) + np.bincount(cell + 1, fraction, cells)
    smooth = np.convolve(counts, _KERNEL / _KERNEL.sum(), "same")
    from_others = smooth[cell] * (1 - fraction) + smooth[cell + 1] * fraction - _SELF_WEIGHT / _KERNEL.sum()
    log_density = np.log(np.maximum(from_others, 0) / (len(service) * cell_width) + OUTLIER_DENSITY) - logs
    outliers = len(service) - len(logs)
    return float(log_density.sum() + outliers * (np.log(OUTLIER_DENSITY) - median))
