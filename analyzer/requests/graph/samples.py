"""What a sample of the traces says of a replica. It shows when requests were slow, but not which held up
which. So each replay draws a number of workers, and takes the slow spells that would then explain the sample.
"""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.log import in_flight
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.regimes import deviance
from analyzer.requests.graph.spells import Spells
from analyzer.requests.graph.stays import passed
from analyzer.requests.system.parts import NO_LIMIT

_SPARE = np.array([0.8, 1.3, 1.9, 2.6, 3.4, 4.4, 6.0, 9.0, 14.0, 25.0])
"""Pools that are tried: the mean of busy workers, and so many times its square root."""
_UNLIMITED = 0.2
"""The chance of no limit at all, where no request is seen to wait."""
_WAIT, _LEAST_WAIT, _FEWEST_WAITS = 0.1, 0.005, 3
"""A gap before a span is a wait if it passes this share of a stay's mean length, and these seconds."""
_TOGETHER = 4.0
"""Waits come in runs, so that so many say as much as one would alone."""
_TOGETHER_OVERTAKING = 2.0
"""Likewise, since one long stay is overtaken by several."""
_ENDS = 4
_ERROR = 0.25
"""Of the logarithm of all a replica's speeds, besides each spell's own."""


@dataclass(frozen=True)
class Hidden:
    sizes: dict[int, float]
    """Each number of workers with its chance."""
    spells: Spells
    """As requests met them, with their waits for a worker."""
    ends: np.ndarray
    """A row for each spell, of times at which the replica may have recovered. Its queue then drained."""
    output: np.ndarray
    """The work that was done in a second until each,"""
    present: np.ndarray
    """and the mean of the stays that were there in the whole spell."""

    def draw(self, chance: Chance, topic: str) -> tuple[int, Spells]:
        workers, spells = chance.pick(Doubt.WORKERS, self.sizes, topic), self.spells
        queued, factor = self.present > workers, np.exp(_ERROR * chance.normal(f"speed {topic}"))
        which = min(int(chance.uniform(f"recovery {topic}") * _ENDS), _ENDS - 1)
        speed = np.where(queued, self.output[:, which] / workers, spells.speed) * factor
        return workers, spells._replace(end=np.where(queued, self.ends[:, which], spells.end), speed=speed)


def find_hidden(
    arrived: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    weight: np.ndarray,
    spells: Spells,
    stated: int | None,
    leaf: bool,
) -> Hidden:
    """Only for a `leaf`, which makes no calls, do the spells include waits."""
    calm = ~spells.slow(arrived) & ~spells.slow(end)
    calm |= not calm.any()
    usual = float(np.average((end - start)[calm], weights=weight[calm]))
    if not leaf:  # Its stays are long whenever a callee is slow.
        calm &= end - start <= 3 * np.median(end - start)
        usual = float((end - start)[calm].mean()) if calm.any() else usual
    busy = usual * weight.sum() / max(float(end.max() - arrived.min()), 1e-9)
    (ends, output), present = np.zeros((2, len(spells.end), _ENDS)), np.zeros(len(spells.end))
    for at, (since, until) in enumerate(zip(spells.start, spells.end, strict=True) if leaf else ()):
        if len(met := np.flatnonzero((arrived < until) & (end > since))):
            peak = np.clip(end[met[(end - arrived)[met].argmax()]] - usual, (3 * since + until) / 4, until)
            ends[at] = np.linspace(peak, until, _ENDS)
            output[at] = usual * weight[met] @ (end[met, None] < ends[at]) / (ends[at] - since)
            there = np.minimum(end[met], until) - np.maximum(arrived[met], since)
            present[at] = weight[met] @ there / (until - since)
    sizes = {stated: 1.0} if stated else _sizes(busy, usual, start - arrived, calm)
    if leaf and len(spells.end):
        spell = spells.start.searchsorted(arrived, "right") - 1
        crowd = np.where(spells.slow(arrived), present[spell], 0.0)
        fits = _by_overtaking(np.array(list(sizes)), arrived, end, crowd, (end - start)[calm])
        sizes = {size: chance * fit for (size, chance), fit in zip(sizes.items(), fits.tolist(), strict=True)}
    return Hidden(sizes, spells, ends, output, present)


def _by_overtaking(
    sizes: np.ndarray, arrived: np.ndarray, end: np.ndarray, crowd: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """The likelihood of each size. A stay can overtake only those that have a worker while it has one. So
    in a `crowd`, few that overtake show a small pool. `lengths` are of calm stays."""
    order = np.argsort(arrived, kind="stable")
    arrived, end, crowd, lengths = arrived[order], end[order], crowd[order], np.sort(lengths)
    # The chance that what is left of one stay outlasts a whole other.
    places = np.arange(len(lengths))
    outlasts = lengths @ (2 * places - places[-1]) / len(lengths) / max(float(lengths.sum()), 1e-9)
    met, count = in_flight(arrived, end, arrived)[crowd > 0], passed(end, end)[crowd > 0].sum()
    expected = outlasts * np.minimum((sizes[:, None] - 1) / crowd[crowd > 0], 1) @ met + 1
    score = -deviance(np.array(count + 1), expected) / _TOGETHER_OVERTAKING
    return np.asarray(np.exp(score - score.max()))


def _sizes(busy: float, usual: float, gap: np.ndarray, calm: np.ndarray) -> dict[int, float]:
    """Where spans start with their worker, the share of calm requests that wait follows Erlang's formula."""
    sizes, least = np.ceil(busy + _SPARE * np.sqrt(busy)).astype(int), max(_WAIT * usual, _LEAST_WAIT)
    weights = np.ones(len(sizes))
    shown = np.count_nonzero(gap > max(usual, 10 * least)) >= _FEWEST_WAITS
    if shown:
        refused = np.array([1 / np.cumprod(np.r_[1, np.arange(size, 0, -1) / busy]).sum() for size in sizes])
        waits = sizes * refused / (sizes - busy * (1 - refused)) * np.exp(-(sizes - busy) * least / usual)
        waits, count = np.clip(waits, 0.002, 0.99), np.count_nonzero(gap[calm] > least)
        score = count * np.log(waits) + (calm.sum() - count) * np.log(1 - waits)
        weights = np.exp((score - score.max()) / _TOGETHER)
    found = {int(size): float(weights[sizes == size].sum()) for size in np.unique(sizes)}
    return found if shown else found | {NO_LIMIT: _UNLIMITED / (1 - _UNLIMITED) * len(sizes)}
