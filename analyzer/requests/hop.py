"""The model of a log of requests over one hop."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from analyzer.common.model import Goal, Setup
from analyzer.common.verdict import Finding
from analyzer.requests import asked, describing
from analyzer.requests.answers import Answers
from analyzer.requests.calls.reading import LogSummary
from analyzer.requests.estimator.chance import Doubt
from analyzer.requests.estimator.fitted import FittedHop, fit_log
from analyzer.requests.estimator.traffic import join
from analyzer.requests.naming import HopNaming
from analyzer.requests.predict import tuning, verdict
from analyzer.requests.predict.outcomes import Outcomes
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.predict.space import Bounds
from analyzer.results.requests import Requests
from analyzer.support.errors import InputError
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace


class RequestsModel(Answers[FittedHop, HopNaming]):
    def __init__(self, trace: Trace, setup: Setup) -> None:
        if trace.fluid:
            raise InputError(trace.name, "it has no tx rows, so it holds no requests", "--model")
        self._server = asked.of_server(trace, setup.parameters)
        reading = LogSummary(Stretch(trace, setup.since, setup.until), setup.parameters)
        naming = HopNaming(reading)
        self._traffic = join(reading.parts, naming.aside)
        log = self._traffic.log
        findings = [
            *verdict.too_short(log.take(~naming.aside[log.edge])),
            *verdict.of_source(trace, naming.per_node(reading.stated)),
        ]
        super().__init__(reading, naming, findings)
        self.requests = describing.measured(trace, reading)
        self._outcomes = Outcomes(
            self.requests, reading.edges, trace.endpoints, self._audit.size, self._audit.duration
        )

    def slows_after_timeouts(self) -> bool:
        """Whether the clients back off as flow senders do. Requests that name endpoints or are retried never
        count as that, since users who wait for answers slow down too."""
        log = self._traffic.log
        if self._trace.endpoints or log.number.any():
            return False
        by_client = log._replace(edge=self._naming.edges.client[log.edge])
        return describing.slows_after_timeouts(by_client, len(self._trace.nodes))

    def _fit(self) -> FittedHop:
        fitted = fit_log(self._traffic, self._naming.known(self._server, self.requests.linked_by != "none"))
        self._findings += verdict.of_fit(fitted, [self._naming.names[name] for name in self._naming.name])
        return fitted

    def _tested(self, fitted: FittedHop) -> Replayer:
        replayer = Replayer(fitted)
        self._findings += verdict.of_replay(fitted, replayer)
        return replayer

    def _with_fit(self, fitted: FittedHop, replayer: Replayer | None) -> Requests:
        return describing.with_fit(self.requests, fitted, self._naming, replayer, self._trace)

    @cached_property
    def _timeouts(self) -> np.ndarray:
        if self._fitted:
            return np.asarray(self._fitted.policies.edges["timeout"])
        measured = np.where(verdict.guessed_timers(self._trace), np.nan, np.array(self._audit.timer, float))
        return np.where(
            np.isnan(self._reading.stated), measured[self._naming.edges.client], self._reading.stated
        )

    @cached_property
    def _reference(self) -> np.ndarray:
        assert self._fitted is not None
        unknown = np.isnan(self._timeouts)
        longest = self._fitted.policies.longest
        if not self._trace.endpoints:  # Then all clients ask for the same work.
            longest = longest[unknown & ~self._naming.aside].max(initial=1e-6)
        return np.where(unknown, longest, np.maximum(self._timeouts, 1e-6))

    @cached_property
    def _tuned(self) -> tuple[list[str], np.ndarray]:
        """The names that advice is for, and each edge's place among them. It is -1 for an idle edge, and for
        one that is set aside."""
        assert self._fitted is not None
        naming = self._naming
        kept = np.unique(naming.name[~naming.aside & (self._fitted.policies.rate > 0)])
        place = np.where(np.isin(naming.name, kept) & ~naming.aside, kept.searchsorted(naming.name), -1)
        return [naming.names[name] for name in kept], place

    @property
    def _names(self) -> list[str]:
        return self._tuned[0]

    def _bounds(self, fitted: FittedHop, goal: Goal) -> Bounds:
        log = fitted.server_log.log
        aside = self._naming.aside
        firsts = log.answered & (log.number == 0)
        usual = tuning.usual_latency(log.edge[firsts], log.latency[firsts], self._reference)
        otherwise = max(1.5 * float((log.end - log.opened).max()), asked.PATIENCE)
        longest = tuning.longest_request(fitted.policies, otherwise, aside)
        low, high, deadline = asked.of_goal(self._naming.flags, goal, self._timeouts, usual, longest)
        deadline = np.where(aside, np.inf, deadline)
        # A dead endpoint gains from no setting, and one whose failures are client errors from no retry.
        low, high = (np.where(fitted.dead, self._reference, bound) for bound in (low, high))
        denied = fitted.log.mostly_denied(len(aside))
        most = np.where(fitted.dead | denied, fitted.policies.edges["attempts"], np.inf)
        return Bounds(
            name=self._tuned[1],
            today=self._reference,
            usual=usual,
            low=low,
            high=high,
            deadline=deadline,
            common=goal.common,
            most_attempts=most,
        )

    def _out_of_reach(self, fitted: FittedHop, bounds: Bounds) -> Finding | None:
        return verdict.out_of_reach(fitted.server_log.log, bounds.deadline)

    def _pools(self, fitted: FittedHop) -> list[tuple[str | None, int | None]]:
        workers = fitted.server.summary(set()).workers
        if not (workers and fitted.ensemble.workers_are_limit):
            return [(None, None)]
        return [(None, workers // len(fitted.server.hosts))]

    def _servers(self, fitted: FittedHop) -> np.ndarray:
        log = fitted.log
        pairs = np.unique(np.c_[log.edge, log.server][log.answered & (log.server >= 0)], axis=0)
        return np.maximum(np.bincount(pairs[:, 0], minlength=len(self._naming.aside)), 1)

    def _operations(self, name: str) -> tuple[str, ...]:
        return (name,) if name in self._trace.endpoints else self._trace.endpoints

    def _open_questions(self, fitted: FittedHop, of_advice: list[Doubt]) -> Iterable[str]:
        return describing.open_questions(fitted, self._replayer, of_advice)
