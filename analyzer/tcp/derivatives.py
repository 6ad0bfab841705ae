"""The derivatives of goodput by each sender's minimum timeout, with their intervals.

IPA and the slope differ in what a longer minimum does to each timer: IPA takes its derivative along the path,
and the slope its difference between two reruns. What that does to goodput is the same `Response` for both.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from analyzer.common.audit import SPURIOUS, UNKNOWN, floats
from analyzer.common.model import Depth
from analyzer.results.base import Interval, matrix
from analyzer.results.derivatives import Ipa, LongRun, Slope
from analyzer.support.plain import Numbers, numbers
from analyzer.tcp import ipa
from analyzer.tcp.evidence import TcpAudit, TcpEvidence
from analyzer.tcp.ranges import window_cost
from analyzer.tcp.rerun import Rerun
from analyzer.tcp.verdict import FEW_TIMEOUTS, telling

MANY_NODES, _MOST_JACOBIAN_NODES = 64, 4_000
_WINDOWS = 5
_GRAZING = 0.1
_Z = 1.96
_SHORTEST = 1e-3
"""No clock keeps a shorter timer."""
_MODEL_DOUBT = 0.15
"""The share by which the cost of a wait may be off: windows and queues change a little with the timers."""


class _Shift(NamedTuple):
    """What each second more of its own minimum does."""

    delay: np.ndarray
    """For each firing, the seconds for which it holds up its flow."""
    saved: np.ndarray
    """For each flow, the bytes that it no longer sends in vain."""


class _Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def interval(self) -> Interval:
        return Interval(*(float(part[0]) + 0.0 for part in self))


class _Sums(NamedTuple):
    """Adds up amounts for each group of flows."""

    evidence: TcpEvidence
    group: np.ndarray
    """For each flow, as is the weight of its amounts."""
    weight: np.ndarray

    def of_flows(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, amounts * self.weight)

    def of_firings(self, amounts: np.ndarray) -> np.ndarray:
        return self.of_flows(self.evidence.per_flow(amounts))

    def greatest(self, per_flow: np.ndarray) -> np.ndarray:
        found = np.zeros(self.group.max() + 1)
        np.maximum.at(found, self.group, per_flow * self.weight)
        return found

    def squared(self) -> "_Sums":
        return self._replace(weight=self.weight**2)


def jacobian_note(nodes: int, depth: Depth) -> Iterator[str]:
    if depth.jacobian is None and nodes > MANY_NODES:
        yield f"The Jacobian is left out above {MANY_NODES} nodes, unless --jacobian is given."
    elif depth.jacobian and nodes > _MOST_JACOBIAN_NODES:
        yield f"The Jacobian is left out above {_MOST_JACOBIAN_NODES:,} nodes."


def differentiate(audit: TcpAudit, start: float, depth: Depth) -> tuple[Ipa, Slope | None]:
    """`start` is the time at which the audited stretch begins. There is no slope without replay."""
    evidence, nodes = audit.evidence, len(audit.nodes)
    wanted = (
        nodes <= MANY_NODES if depth.jacobian is None else depth.jacobian and nodes <= _MOST_JACOBIAN_NODES
    )
    goodput = _Goodput(audit, wanted)
    by_ipa = _ipa(audit, goodput, start)
    if not depth.replay:
        return by_ipa, None
    shift = _by_reruns(evidence)
    total, own = goodput.per_node(shift), goodput.per_node(shift, own=True)
    local, jacobian = goodput.jacobian(shift)
    return by_ipa, Slope(
        gradient=goodput.shown(total.value),
        low=goodput.shown(total.low),
        high=goodput.shown(total.high),
        elasticity=goodput.elasticity(total.value),
        local=goodput.shown(local),
        local_low=goodput.shown(own.low + local - own.value),
        local_high=goodput.shown(own.high + local - own.value),
        jacobian=None if jacobian is None else matrix(jacobian),
        together=goodput.together(shift),
        disagreement=None,
    )


def _ipa(audit: TcpAudit, goodput: "_Goodput", start: float) -> Ipa:
    evidence, fired = audit.evidence, audit.evidence.firings
    vanishing = ipa.vanishing(evidence)
    freed = vanishing * fired.timer * evidence.trap.held
    saved = vanishing * fired.bytes * evidence.bulk[fired.flow]
    path, lasting = (
        _Shift(stretch * evidence.idle - freed, evidence.per_flow(saved))
        for stretch in (ipa.stretch(evidence), ipa.lasting_stretch(evidence))
    )
    gains = (saved - path.delay * goodput.costs.total) / (audit.duration or np.inf)
    window = ((fired.fired - start) * _WINDOWS / (audit.duration or np.inf)).astype(int).clip(0, _WINDOWS - 1)
    windows = np.zeros((_WINDOWS, len(audit.nodes)))
    np.add.at(windows, (window, evidence.node[fired.flow]), gains * _WINDOWS)
    gradient, long_run = windows.mean(axis=0), goodput.per_node(lasting)
    local, jacobian = goodput.jacobian(path)
    lasting_local, lasting_jacobian = goodput.jacobian(lasting)
    grazes = (fired.kind == SPURIOUS) & (fired.silence <= (1 + _GRAZING) * fired.elapsed)
    holds = telling(audit) >= FEW_TIMEOUTS
    return Ipa(
        gradient=goodput.shown(gradient),
        local=goodput.shown(local),
        jacobian=None if jacobian is None else matrix(jacobian),
        elasticity=goodput.elasticity(gradient),
        windows=matrix(windows),
        tangent_count=0,
        tangents=(),
        long_run=LongRun(
            gradient=goodput.shown(long_run.value),
            low=goodput.shown(long_run.low),
            high=goodput.shown(long_run.high),
            together=goodput.together(lasting),
            grazing=float(grazes.sum() / max(len(grazes), 1)),
            holds=holds,
            doubt=None if holds else "too few timers fired",
            local=goodput.shown(lasting_local),
            jacobian=None if lasting_jacobian is None else matrix(lasting_jacobian),
        ),
    )


def _by_reruns(evidence: TcpEvidence) -> _Shift:
    """A flow's timers depend on its own minimum alone, so two reruns serve all senders."""
    minimum = evidence.minimum.seconds
    step = ipa.STEP * minimum.clip(_SHORTEST)
    longer, shorter = Rerun(evidence, minimum + step), Rerun(evidence, (minimum - step).clip(0))
    delay = evidence.idle * (longer.waits - shorter.waits) / (2 * step[evidence.firings.flow])
    saved = longer.best.saved - shorter.best.saved + shorter.lost_to_trap
    return _Shift(delay, saved * evidence.bulk / (2 * step))


class _Goodput:
    """Turns a `_Shift` into derivatives of goodput."""

    def __init__(self, audit: TcpAudit, with_jacobian: bool) -> None:
        self._audit, self._evidence = audit, audit.evidence
        self._with_jacobian = with_jacobian
        self._response = ipa.Response(audit.evidence)
        self._per_second = 1 / (audit.duration or np.inf)
        self.costs = self._response.costs(audit.evidence.competition.slack.best)

    def shown(self, per_node: np.ndarray) -> Numbers:
        """None for a node whose delivered bytes are unknown."""
        return numbers(np.where(np.isnan(floats(self._audit.delivered_bytes)), np.nan, per_node))

    def elasticity(self, gradient: np.ndarray) -> Numbers:
        goodput = self._evidence.delivered.sum() * self._per_second
        return self.shown(gradient * self._evidence.minimum.seconds[: len(gradient)] / (goodput or np.nan))

    def per_node(self, shift: _Shift, own: bool = False) -> _Estimate:
        """Of the total, or of each node's `own` goodput, by its minimum."""
        return self._estimate(shift, self._evidence.node, np.ones(len(shift.saved)), own)

    def together(self, shift: _Shift) -> Interval:
        """Of the total, by a factor on all minimums."""
        one_group = np.zeros(len(shift.saved), int)
        return self._estimate(shift, one_group, self._evidence.minimum.seconds).interval()

    def jacobian(self, shift: _Shift) -> tuple[np.ndarray, np.ndarray | None]:
        """Its diagonal, and the whole if that is wanted."""
        evidence, nodes = self._evidence, len(self._audit.nodes)
        if nodes > MANY_NODES and not self._with_jacobian:
            return self.per_node(shift, own=True).value, None
        whole = np.diag(np.bincount(evidence.node, shift.saved).astype(float))
        mover = evidence.node[evidence.firings.flow]
        for node in np.unique(mover[shift.delay != 0]):
            losses = self._response.losses(shift.delay * (mover == node), evidence.competition.slack.best)
            whole[:, node] -= np.bincount(evidence.node, losses)
        whole *= self._per_second
        return whole.diagonal(), whole if self._with_jacobian else None

    def _estimate(self, shift: _Shift, group: np.ndarray, weight: np.ndarray, own: bool = False) -> _Estimate:
        """Sums over each `group` of flows, with each flow's `weight`."""
        evidence, outages = self._evidence, self._evidence.outages
        sums = _Sums(evidence, group, weight * self._per_second)
        losses = shift.delay * (self.costs.own if own else self.costs.total)
        saved = sums.of_flows(shift.saved)
        value = saved - sums.of_firings(losses)

        # Each doubt is how the derivative would change, had the trace been read another way.
        doubts = np.array(
            [*self._doubts_of_waits(shift, losses, sums, own), *self._doubts_of_saving(saved, sums)]
        )
        low = value - np.linalg.norm(doubts.clip(None, 0), axis=0)
        high = value + np.linalg.norm(doubts.clip(0), axis=0)
        # An outage may end anywhere in a timer, so over a real change its waits may not grow at all.
        high += sums.of_firings(losses * np.maximum(outages.share, 1 - outages.luck)).clip(0)
        # If the flows did nothing but wait, goodput would fall as one over the minimum, and no faster.
        steepest = sums.greatest(evidence.delivered.sum() / evidence.minimum.seconds.clip(_SHORTEST))
        return _Estimate(value, np.maximum(low, np.minimum(value, -steepest)), high)

    def _doubts_of_waits(
        self, shift: _Shift, losses: np.ndarray, sums: _Sums, own: bool
    ) -> Iterator[np.ndarray]:
        evidence, fired = self._evidence, self._evidence.firings
        lost = sums.of_firings(losses)
        costliest = self._response.usual_cost(own)
        np.maximum.at(costliest, fired.flow, np.abs(losses))
        squares = sums.squared().of_firings(np.bincount(fired.run, losses, len(losses)) ** 2)
        for end in _by_chance(np.abs(lost), squares, sums.greatest(costliest)):
            yield lost - np.copysign(end, lost)
        for either_way in (sums.of_firings(losses * (fired.kind == UNKNOWN)), _MODEL_DOUBT * lost):
            yield from (either_way, -either_way)
        yield -sums.of_firings(ipa.stretch(evidence) * fired.lost * self._response.open_cost)
        if not own:
            for slack in (evidence.competition.slack.low, evidence.competition.slack.high):
                yield lost - sums.of_firings(shift.delay * self._response.costs(slack).total)

    def _doubts_of_saving(self, saved: np.ndarray, sums: _Sums) -> Iterator[np.ndarray]:
        evidence, fired = self._evidence, self._evidence.firings
        yield -saved  # On a link with room to spare, bytes saved gain nothing.
        yield saved * window_cost(evidence)
        # Few silences show their density badly. At most, doubling the timer saves all that was sent in vain.
        in_vain = fired.bytes * (fired.kind == SPURIOUS) * evidence.bulk[fired.flow]
        yield sums.of_firings(in_vain / fired.base.clip(_SHORTEST))


def _by_chance(total: np.ndarray, squares: np.ndarray, unseen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval of a sum of costs that come at random, from their sum and that of their squares.

    The sum is taken to be a gamma variate, whose upper end allows for one more cost of the size `unseen`. So
    few costs, or none, give a long upper tail.
    """

    def quantile(mean: np.ndarray, variance: np.ndarray, deviations: float) -> np.ndarray:
        spread = np.divide(variance, 9 * mean**2, out=np.zeros(len(mean)), where=mean > 0).clip(0, 1 / 9)
        return np.asarray(mean * (1 - spread + deviations * np.sqrt(spread)) ** 3)  # Wilson and Hilferty.

    return quantile(total, squares, -_Z), quantile(total + unseen, squares + unseen**2, _Z)
