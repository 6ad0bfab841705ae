"""The derivatives of goodput by each sender's minimum timeout, as results.

IPA and the slope differ in what a longer minimum does to each timer: IPA takes its derivative along the path,
and the slope its difference between two replays. What that does to goodput is worked out alike for both.
"""

from collections.abc import Iterator

import numpy as np

from analyzer.common.audit import SPURIOUS, floats
from analyzer.common.model import AnalysisDepth
from analyzer.results.base import Matrix, matrix
from analyzer.results.derivatives import Ipa, LongRun, Slope
from analyzer.support.plain import Numbers, numbers
from analyzer.tcp import ipa
from analyzer.tcp.evidence import TcpAudit
from analyzer.tcp.intervals import GoodputDerivatives, TimerPerturbation
from analyzer.tcp.replay import TimerReplay
from analyzer.tcp.timers import SHORTEST_TIMER
from analyzer.tcp.verdict import FEW_TIMEOUTS, informative_timers

MANY_NODES = 64
"""Above this, results that grow with the square of the nodes are given only on request."""
_MOST_JACOBIAN_NODES = 4_000
_WINDOWS = 5
"""IPA is also given for so many equal stretches of the trace, to show how it varies."""
_GRAZING = 0.1
"""A spurious timeout grazes if its ACK came within this share of the timer after it."""


def jacobian_note(nodes: int, depth: AnalysisDepth) -> Iterator[str]:
    if depth.jacobian is None and nodes > MANY_NODES:
        yield f"The Jacobian is left out above {MANY_NODES} nodes, unless --jacobian is given."
    elif depth.jacobian and nodes > _MOST_JACOBIAN_NODES:
        yield f"The Jacobian is left out above {_MOST_JACOBIAN_NODES:,} nodes."


class TcpDerivatives:
    def __init__(self, audit: TcpAudit, depth: AnalysisDepth) -> None:
        self._audit = audit
        self._goodput = GoodputDerivatives(audit.evidence)
        most_nodes = MANY_NODES if depth.jacobian is None else _MOST_JACOBIAN_NODES if depth.jacobian else 0
        self._with_jacobian = len(audit.nodes) <= most_nodes

    def by_ipa(self, start: float) -> Ipa:
        """`start` is the time at which the audited stretch begins."""
        evidence = self._audit.evidence
        firings = evidence.firings
        vanishing = ipa.vanishing_rates(evidence)
        freed_from_trap = vanishing * firings.timer * evidence.trap.blocking
        saved = vanishing * firings.resent_bytes * evidence.bulk[firings.flow]
        on_path, in_long_run = (
            TimerPerturbation(derivatives * evidence.blocking - freed_from_trap, evidence.per_flow(saved))
            for derivatives in (ipa.timer_derivatives(evidence), ipa.long_run_timer_derivatives(evidence))
        )

        gains = (saved - on_path.delay * self._goodput.costs.total) * self._goodput.per_second
        window = ((firings.time - start) * _WINDOWS / (self._audit.duration or np.inf)).astype(int)
        windows = np.zeros((_WINDOWS, len(self._audit.nodes)))
        np.add.at(windows, (window.clip(0, _WINDOWS - 1), evidence.node[firings.flow]), gains * _WINDOWS)
        gradient = windows.mean(axis=0)
        local, jacobian = self._local_and_jacobian(on_path)
        return Ipa(
            gradient=self._known(gradient),
            local=self._known(local),
            jacobian=jacobian,
            elasticity=self._elasticity(gradient),
            windows=matrix(windows),
            tangent_count=0,
            tangents=(),
            long_run=self._long_run(in_long_run),
        )

    def by_replay(self) -> Slope:
        """A flow's timers depend on its own minimum alone, so two replays serve all senders."""
        evidence = self._audit.evidence
        minimum = evidence.minimum.seconds
        step = ipa.STEP * minimum.clip(SHORTEST_TIMER)
        longer = TimerReplay(evidence, minimum + step)
        shorter = TimerReplay(evidence, (minimum - step).clip(0))
        saved = longer.best.saved - shorter.best.saved + shorter.lost_to_trap
        perturbation = TimerPerturbation(
            delay=evidence.blocking * (longer.waits - shorter.waits) / (2 * step[evidence.firings.flow]),
            saved=saved * evidence.bulk / (2 * step),
        )
        total = self._goodput.per_node(perturbation)
        local, jacobian = self._local_and_jacobian(perturbation)
        local_spread = self._goodput.per_node(perturbation, local=True)
        return Slope(
            gradient=self._known(total.value),
            low=self._known(total.low),
            high=self._known(total.high),
            elasticity=self._elasticity(total.value),
            local=self._known(local),
            local_low=self._known(local + local_spread.low - local_spread.value),
            local_high=self._known(local + local_spread.high - local_spread.value),
            jacobian=jacobian,
            together=self._goodput.together(perturbation),
            disagreement=None,
        )

    def _long_run(self, perturbation: TimerPerturbation) -> LongRun:
        firings = self._audit.evidence.firings
        total = self._goodput.per_node(perturbation)
        local, jacobian = self._local_and_jacobian(perturbation)
        grazes = (firings.kind == SPURIOUS) & (firings.ack_wait <= (1 + _GRAZING) * firings.elapsed)
        holds = informative_timers(firings) >= FEW_TIMEOUTS
        return LongRun(
            gradient=self._known(total.value),
            low=self._known(total.low),
            high=self._known(total.high),
            together=self._goodput.together(perturbation),
            grazing=float(grazes.sum() / max(len(grazes), 1)),
            holds=holds,
            doubt=None if holds else "too few timers fired",
            local=self._known(local),
            jacobian=jacobian,
        )

    def _local_and_jacobian(self, perturbation: TimerPerturbation) -> tuple[np.ndarray, Matrix | None]:
        """Return the Jacobian's diagonal, and the whole of it if that is wanted."""
        if len(self._audit.nodes) > MANY_NODES and not self._with_jacobian:
            return self._goodput.per_node(perturbation, local=True).value, None
        jacobian = self._goodput.jacobian(perturbation)
        return jacobian.diagonal(), matrix(jacobian) if self._with_jacobian else None

    def _known(self, per_node: np.ndarray) -> Numbers:
        """Return the values, with None for a node whose delivered bytes are unknown."""
        return numbers(np.where(np.isnan(floats(self._audit.delivered_bytes)), np.nan, per_node))

    def _elasticity(self, gradient: np.ndarray) -> Numbers:
        evidence = self._audit.evidence
        goodput = evidence.delivered.sum() * self._goodput.per_second
        return self._known(gradient * evidence.minimum.seconds[: len(gradient)] / (goodput or np.nan))
