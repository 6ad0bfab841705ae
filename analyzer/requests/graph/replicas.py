"""What the spans of one replica show: its workers, its speed, and the work that each stage took."""

import numpy as np

from analyzer.requests.estimator import callers
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.speed import STOPPED
from analyzer.requests.graph.server_spans import SpansToFit, Stages, joined_ranges
from analyzer.requests.system.steps import Steps

_LAST_STAGE_CLASS = 3
"""The stages of an operation from this one on are taken to have one distribution."""


class ReplicaFitter:
    """Each method takes the `rows` of one replica's spans, in the order of their starts.

    Some fill in that replica's part of the four public arrays, which become the fields of `Services`.
    """

    def __init__(self, spans: SpansToFit, stages: Stages) -> None:
        self._spans = spans
        self._stages = stages
        self._first_stage = stages.first
        self._last_stage = np.r_[self._first_stage[1:], len(stages.span)] - 1
        self.sampled = bool((spans.weight > 1).any())
        self.began = spans.start.copy()
        self.calm = np.ones(len(spans.start), bool)
        self.work = stages.end - stages.start
        self.stretch = np.ones(len(stages.span))

    def visits(self, rows: np.ndarray) -> Visits:
        """Return visits that last from each span's arrival to its first call, in the order of the
        arrivals."""
        spans = self._spans
        rows = self._by_arrival(rows)
        made_no_call = self._first_stage[rows] == self._last_stage[rows]
        return callers.as_visits(
            spans.arrived[rows],
            self._stages.end[self._first_stage[rows]],
            cut_off=spans.cut[rows] & made_no_call,
            request_class=spans.operation[rows],
            released=spans.end[rows],
        )

    def workers_shown(self, rows: np.ndarray) -> int | None:
        """Return the number at which the open spans stop, if there is one."""
        spans = self._spans
        return (
            None
            if self.sampled
            else callers.workers_shown(spans.arrived[rows], spans.start[rows], spans.end[rows])
        )

    def fewest_workers(self, rows: np.ndarray) -> int:
        """Return the fewest workers with which none of the spans would have waited."""
        if not self.sampled:
            return self._most_open(rows) + 1
        spans = self._spans
        weight = spans.weight[rows]
        rate = weight.sum() / max(float(np.ptp(spans.start[rows])), 1e-9)
        busy = min(rate * float(np.median(spans.end[rows] - spans.start[rows])), len(rows) * weight.max())
        return int(busy + 2 * busy**0.5) + 2  # Two standard deviations above the mean, and a little more.

    def note_waits(self, rows: np.ndarray, workers: int) -> None:
        """Fill in `began`. If more spans are open at once than there are workers, they include the wait for
        one."""
        if not self.sampled and self._most_open(rows) > workers + 1:
            rows = self._by_arrival(rows)
            begins = callers.service_begins(self.visits(rows), workers)
            self.began[rows] = np.maximum(begins, self._spans.start[rows])

    def note_speed(self, rows: np.ndarray, speed: Steps) -> None:
        """Fill in `calm` and `stretch`."""
        if len(speed.time) > 1:
            stage, start = self._stages_of(rows)
            self.calm[rows] = speed.at(self.began[rows]) >= 1
            speed_at_start = np.maximum(speed.at(start), STOPPED)
            self.stretch[stage] = speed_at_start / np.maximum(speed.at(self._stages.end[stage]), STOPPED)

    def fit_local_work(self, rows: np.ndarray, may_share: bool) -> callers.LocalWork:
        """Return the fit of the work between the replica's calls, and fill in `work`, `calm` and
        `stretch`."""
        spans = self._spans
        stage, start = self._stages_of(rows)
        end = self._stages.end[stage]
        span = self._stages.span[stage]
        makes_calls = self._stages.calls[stage] > 0
        position = np.minimum(stage - self._first_stage[span], _LAST_STAGE_CLASS)
        piece_class = (spans.operation[span] * (_LAST_STAGE_CLASS + 1) + position) * 2 + makes_calls
        cut_off = spans.cut[span] & (stage == self._last_stage[span])
        # After a lost call a service does other work than usual, if any.
        is_usual_work = spans.whole[span] | makes_calls | (cut_off & (position == 0))
        usable = is_usual_work & (start <= end)
        fit = callers.fit_local_work(
            start[usable],
            end[usable],
            cut_off=cut_off[usable],
            piece_class=piece_class[usable],
            may_share=may_share,
        )
        self.work[stage] = np.fmax(end - start, 0)
        self.work[stage[usable]] = fit.work
        self.note_speed(rows, fit.speed)
        return fit

    def _by_arrival(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.argsort(self._spans.arrived[rows], kind="stable")]

    def _most_open(self, rows: np.ndarray) -> int:
        return int(callers.in_progress(self._spans.start[rows], self._spans.end[rows]).max())

    def _stages_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the stages of these spans, and when the work of each began."""
        stage = joined_ranges(self._first_stage[rows], self._last_stage[rows] + 1)
        span = self._stages.span[stage]
        return stage, np.where(stage == self._first_stage[span], self.began[span], self._stages.start[stage])
