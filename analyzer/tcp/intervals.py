"""The derivatives of TCP's goodput that follow from a perturbation of its timers, with 95% intervals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from analyzer.common.audit import SPURIOUS, UNKNOWN
from analyzer.results.base import Interval
from analyzer.tcp.evidence import TcpEvidence
from analyzer.tcp.ipa import GoodputResponse, timer_derivatives
from analyzer.tcp.ranges import slow_start_cost
from analyzer.tcp.timers import SHORTEST_TIMER

_Z_95 = 1.96
_MODEL_ERROR = 0.15
"""The share by which the cost of a wait may be off: windows and queues change a little with the timers."""


class TimerPerturbation(NamedTuple):
    """What each second more of a flow's own minimum does."""

    delay: np.ndarray
    """For each firing, the seconds for which it holds up its flow."""
    saved: np.ndarray
    """For each flow, the bytes that it no longer sends in vain."""


class GroupDerivatives(NamedTuple):
    """The derivative for each group of flows, with its interval."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _FlowGroups(NamedTuple):
    """Adds up weighted amounts for each group of flows. `group` and `weight` have an entry for each flow."""

    evidence: TcpEvidence
    group: np.ndarray
    weight: np.ndarray

    def sum_flows(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, amounts * self.weight)

    def sum_firings(self, amounts: np.ndarray) -> np.ndarray:
        return self.sum_flows(self.evidence.per_flow(amounts))

    def sum_squares(self, per_firing: np.ndarray) -> np.ndarray:
        return self._replace(weight=self.weight**2).sum_firings(per_firing**2)

    def max_flows(self, amounts: np.ndarray) -> np.ndarray:
        greatest = np.zeros(self.group.max() + 1)
        np.maximum.at(greatest, self.group, amounts * self.weight)
        return greatest


class GoodputDerivatives:
    def __init__(self, evidence: TcpEvidence) -> None:
        self._evidence = evidence
        self._response = GoodputResponse(evidence)
        self.per_second = 1 / (evidence.duration or np.inf)
        self.costs = self._response.costs(evidence.competition.takeover.best)

    def per_node(self, perturbation: TimerPerturbation, local: bool = False) -> GroupDerivatives:
        """Return the derivatives by each node's minimum: of the total goodput or, if `local`, of its own."""
        weight = np.full(self._evidence.flow_count, self.per_second)
        return self._estimate(perturbation, _FlowGroups(self._evidence, self._evidence.node, weight), local)

    def together(self, perturbation: TimerPerturbation) -> Interval:
        """Return the derivative of the total goodput by a factor on all minimums."""
        evidence = self._evidence
        weight = evidence.minimum.seconds * self.per_second
        all_flows = _FlowGroups(evidence, np.zeros(evidence.flow_count, int), weight)
        estimate = self._estimate(perturbation, all_flows, local=False)
        return Interval(*(float(part[0]) + 0.0 for part in estimate))  # Adding zero turns -0.0 into 0.0.

    def jacobian(self, perturbation: TimerPerturbation) -> np.ndarray:
        """Return the derivatives of each node's goodput, in a row, by each node's minimum, in a column."""
        evidence = self._evidence
        jacobian = np.diag(np.bincount(evidence.node, perturbation.saved).astype(float))
        firing_node = evidence.node[evidence.firings.flow]
        for node in np.unique(firing_node[perturbation.delay != 0]):
            delay = perturbation.delay * (firing_node == node)
            lost = self._response.bytes_lost(delay, evidence.competition.takeover.best)
            jacobian[:, node] -= np.bincount(evidence.node, lost)
        return jacobian * self.per_second

    def _estimate(
        self, perturbation: TimerPerturbation, groups: _FlowGroups, local: bool
    ) -> GroupDerivatives:
        evidence = self._evidence
        losses = perturbation.delay * (self.costs.local if local else self.costs.total)
        saved = groups.sum_flows(perturbation.saved)
        value = saved - groups.sum_firings(losses)

        # Each error is how the derivative would change, had the trace been read another way.
        errors = np.array(
            [
                *self._errors_of_waits(perturbation, losses, groups, local),
                *self._errors_of_saving(saved, groups),
            ]
        )
        low = value - np.linalg.norm(errors.clip(None, 0), axis=0)
        high = value + np.linalg.norm(errors.clip(0), axis=0)
        # An outage may end anywhere in a timer, so over a real change its waits may not grow at all.
        outage_chance = np.maximum(evidence.outages.chance, 1 - evidence.outages.bad_luck_share)
        high += groups.sum_firings(losses * outage_chance).clip(0)
        # If the flows did nothing but wait, goodput would fall as one over the minimum, and no faster.
        steepest = groups.max_flows(evidence.delivered.sum() / evidence.minimum.seconds.clip(SHORTEST_TIMER))
        return GroupDerivatives(value, np.maximum(low, np.minimum(value, -steepest)), high)

    def _errors_of_waits(
        self, perturbation: TimerPerturbation, losses: np.ndarray, groups: _FlowGroups, local: bool
    ) -> Iterator[np.ndarray]:
        evidence = self._evidence
        firings = evidence.firings
        lost = groups.sum_firings(losses)

        # Runs of timeouts come by chance.
        costliest = self._response.typical_cost(local)
        np.maximum.at(costliest, firings.flow, np.abs(losses))
        squares = groups.sum_squares(np.bincount(firings.run, losses, len(losses)))
        for bound in _compound_poisson_interval(np.abs(lost), squares, groups.max_flows(costliest)):
            yield lost - np.copysign(bound, lost)

        for either_way in (groups.sum_firings(losses * (firings.kind == UNKNOWN)), _MODEL_ERROR * lost):
            yield from (either_way, -either_way)
        yield -groups.sum_firings(
            timer_derivatives(evidence) * firings.loss_chance * self._response.cost_if_bulk
        )
        if not local:
            for takeover in (evidence.competition.takeover.low, evidence.competition.takeover.high):
                yield lost - groups.sum_firings(perturbation.delay * self._response.costs(takeover).total)

    def _errors_of_saving(self, saved: np.ndarray, groups: _FlowGroups) -> Iterator[np.ndarray]:
        evidence = self._evidence
        firings = evidence.firings
        yield -saved  # On a link with room to spare, bytes saved gain nothing.
        yield saved * slow_start_cost(evidence)
        # Few waits show their density badly. At most, doubling the timer saves all that was sent in vain.
        in_vain = firings.resent_bytes * (firings.kind == SPURIOUS) * evidence.bulk[firings.flow]
        yield groups.sum_firings(in_vain / firings.base_timer.clip(SHORTEST_TIMER))


def _compound_poisson_interval(
    total: np.ndarray, squares: np.ndarray, unseen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the 95% interval of a sum of costs that come at random, from the sums of them and their squares.

    The sum is taken to be a gamma variate, whose upper end allows for one more cost of the size `unseen`. So
    few costs, or none, give a long upper tail.
    """

    def gamma_quantile(mean: np.ndarray, variance: np.ndarray, z: float) -> np.ndarray:
        spread = np.divide(variance, 9 * mean**2, out=np.zeros(len(mean)), where=mean > 0).clip(0, 1 / 9)
        return np.asarray(mean * (1 - spread + z * np.sqrt(spread)) ** 3)  # Wilson and Hilferty.

    return gamma_quantile(total, squares, -_Z_95), gamma_quantile(total + unseen, squares + unseen**2, _Z_95)
