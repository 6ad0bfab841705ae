"""Reads each node's timer from when its timers fired, and from the answers that they waited for.

Each kind of timer gives a length for each message. The real one lies between that and a little more, by a
random factor or by the sender's clock tick. Kind, timeout and width are those of greatest likelihood.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import quantiles, ratio
from analyzer.flow.model.senders import TIMER_STATE, Control, Timer, first_timer, update_round_trip
from analyzer.flow.senders.messages import NONE, MessageLog
from analyzer.support.jit import borrowing_kernel, frozen

_SAMPLE = 1500
"""Candidates are judged on so many timers that fired, and as many that did not."""
_KINDS = np.array([Timer.FIXED, Timer.ADAPTIVE, Timer.ADAPTIVE, Timer.ADDED])
_SCALES = np.array([1.0, 1.0, 9 / 8, 1.0])
"""These two list the rules that are tried. The third rule is that of KCP's normal mode."""
_WIDTHS = np.array([0.004, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0])
"""The candidates for the width of a timer's range, as shares of the timer."""
_SHARES = np.array([1.0, 0.99, 0.97, 0.94, 0.9, 0.85, 0.8, 0.75, 0.7, 0.6, 0.5])
"""The candidates for a node's timeout, as shares of the longest that its timers allow."""
_CLOCK_ERROR = 0.003
"""The edges of a timer's range are unsure by this share."""
_ESTIMATE_ERROR = 0.04
"""Or by this share, where it follows an estimate of the round trip that the sender may keep differently."""
_OUTLIERS = 0.02
"""The share of timers that may fit no rule, as when the host stalls."""
_LEAST_LOG_RATIO = 6.0
"""A simpler or more usual hypothesis is given up if another is better by this log-likelihood ratio."""
_RANDOM = 0.2
"""A range wider than this share is a random factor, unless the sender is of a kind that works in sweeps, as
KCP does, and is as slow to react to answers."""
_LEAST_PAIRS = 3
"""It takes so many pairs of timers in a row to show a back-off."""
_SHORTEST = 0.02
"""This quantile stands for a node's shortest timer, since a few may fit no rule."""
_CAPPED = 0.8
"""A timer was capped if it is under this share of what the back-off would have made it."""
_AT_CAP = 0.9
"""The capped timers show a limit if they reach this share of the longest timers."""


class TimerFit(NamedTuple):
    senders: np.ndarray
    timeout: np.ndarray
    """Infinite for a node that has none which is stated or shown."""
    misfit: np.ndarray
    """For each node, the share of its timers that its rule does not explain."""
    is_upper_bound: np.ndarray
    """For each node, whether its timers never came down to its timeout, which is then an upper bound."""
    may_adapt: bool
    """Whether timers that are read as fixed could as well be adaptive ones that never left their floor."""
    estimates: np.ndarray
    """Two rows: the smoothed round trip as each packet's message was first sent, and its deviation."""


def fit_timers(
    log: MessageLog, senders: np.ndarray, stated: dict[str, np.ndarray], timeout: np.ndarray
) -> TimerFit:
    """Return each node's timer and timeout.

    `senders` holds what is stated, and else what is usual for the protocol. `timeout` is NaN unless it is
    stated.
    """
    count = len(senders)
    senders = senders.copy()
    estimates = _estimates(log, count)
    misfit = np.zeros(count)
    is_upper_bound = np.zeros(count, bool)
    may_adapt = bool((senders["timer"] == Timer.FIXED).any())
    if (log.opens & log.fired).any():
        likelihoods = _TimerLikelihoods(log, estimates, timeout)
        choice = likelihoods.choose(senders, stated)
        width = choice.width
        may_adapt = choice.may_adapt
        misfit = likelihoods.misfit(choice)
        is_upper_bound = choice.is_upper_bound & np.isnan(timeout)
        timeout = np.where(np.isnan(timeout), choice.timeout, timeout)
        timeout = np.where(np.isnan(timeout), _like_the_others(log, choice, timeout), timeout)
        senders["timer"] = _KINDS[choice.rule]
        works_in_sweeps = (senders["control"] == Control.GROWING) | senders["from_oldest"]
        reacts_as_slowly = width * timeout <= 4 * senders["pause"]
        is_tick = works_in_sweeps & reacts_as_slowly & (senders["random_factor"] == 1)
        random = np.where(stated["random_factor"], senders["random_factor"] > 1, (width > _RANDOM) & ~is_tick)
        tick = width * timeout * (~random & (width > _WIDTHS[0]))
        settings = {"random_factor": np.where(random, 1 + width, 1.0), "tick": tick}
        for name, value in (settings | {"timer_scale": _SCALES[choice.rule]}).items():
            senders[name] = np.where(stated[name], senders[name], value)
    _fit_backoff(log, senders, stated)

    timeout = np.nan_to_num(timeout, nan=np.inf)
    may_adapt = may_adapt and not stated["timer"].all()
    return TimerFit(senders, timeout, misfit, is_upper_bound, may_adapt, estimates[:, log.first])


def _like_the_others(log: MessageLog, choice: "_TimerChoice", timeout: np.ndarray) -> np.ndarray:
    """Return the timeout that each node is taken to have if none of its timers fired: the others' median,
    unless its own round trips rule that out."""
    attempts = log.attempts
    longest = np.zeros(len(timeout))
    np.fmax.at(longest, attempts.node, attempts.acked - attempts.sent)
    least = longest / (1 + choice.width) * (_KINDS[choice.rule] == Timer.FIXED)
    return np.maximum(np.nanmedian(timeout), least)


def _estimates(log: MessageLog, count: int) -> np.ndarray:
    """Return two rows: the node's smoothed round trip as each packet was sent, and its deviation."""
    attempts = log.attempts
    answered = np.flatnonzero(~np.isnan(attempts.acked))
    order = answered[np.argsort(attempts.acked[answered], kind="stable")]
    estimates = np.zeros((2, len(attempts.sent)))
    sent, acked, node = map(frozen, (attempts.sent, attempts.acked, attempts.node))
    _follow_estimates(sent, acked, node, order, np.zeros(count, TIMER_STATE), estimates)
    return estimates


@borrowing_kernel
def _follow_estimates(
    sent: np.ndarray,
    acked: np.ndarray,
    node: np.ndarray,
    order: np.ndarray,
    nodes: np.ndarray,
    out: np.ndarray,
) -> None:
    answers_seen = 0
    for index in range(len(sent)):
        while answers_seen < len(order) and acked[order[answers_seen]] <= sent[index]:
            answer = order[answers_seen]
            update_round_trip(nodes[node[answer]], acked[answer] - sent[answer])
            answers_seen += 1
        out[0, index] = nodes[node[index]]["smoothed"]
        out[1, index] = nodes[node[index]]["deviation"]


class _TimerChoice(NamedTuple):
    """The most likely timer of each node."""

    rule: np.ndarray
    """An index into `_KINDS` and `_SCALES`."""
    width: np.ndarray
    timeout: np.ndarray
    is_upper_bound: np.ndarray
    """Whether the timers never came down to the timeout, so that it is only an upper bound."""
    may_adapt: bool


class _TimerLikelihoods:
    """The likelihoods of a sample of first timers. One that did not fire is censored: it was longer than the
    round trip."""

    def __init__(self, log: MessageLog, estimates: np.ndarray, stated: np.ndarray) -> None:
        attempts = log.attempts
        self._count = len(stated)
        waited = np.where(log.fired, attempts.timer, attempts.acked - attempts.sent)
        fired = np.flatnonzero(log.opens & log.fired)
        shortest, margin = (
            quantiles(attempts.node[fired], values[fired], self._count, _SHORTEST)[0]
            for values in (waited, waited - estimates[0])
        )
        stride = max(len(fired) // _SAMPLE, 1)
        _, firsts = np.unique(attempts.node[fired], return_index=True)
        informative = log.opens & ~log.fired & (waited > _SHARES[-1] * shortest[attempts.node])
        censored = np.flatnonzero(informative)[::stride]
        censored = censored[np.argsort(waited[censored] / shortest[attempts.node[censored]])[-_SAMPLE:]]
        chosen = np.r_[np.union1d(fired[::stride], fired[firsts]), censored]
        self._node = attempts.node[chosen]
        self._fired = log.fired[chosen]
        self._has_kind = attempts.endpoint[chosen] >= 0
        self._waited = np.maximum(waited[chosen], 1e-9)
        self._estimates = estimates[:, chosen]
        adds = (_KINDS == Timer.ADDED)[:, None] & (margin > 0)
        longest = np.maximum(np.where(adds, margin, shortest) / _SCALES[:, None], 1e-9)
        self._timeouts = np.where(np.isnan(stated), longest[:, None] * _SHARES[:, None], stated)
        """The candidates, by rule, share and node."""

    def choose(self, senders: np.ndarray, stated: dict[str, np.ndarray]) -> _TimerChoice:
        """Return each node's most likely timer. Nodes share their rule, width and timeout unless the log
        speaks against that."""
        nodes = np.arange(self._count)
        rules = range(len(_KINDS))
        table = np.array(
            [
                [
                    [self._by_node(rule, width, timeout) for timeout in self._timeouts[rule]]
                    for width in _WIDTHS
                ]
                for rule in rules
            ]
        )
        # The table is by rule, width, timeout and node. Of timeouts that fit alike, the longest wins.
        table[:, :, 1:] -= _LEAST_LOG_RATIO / 100
        best = table.max(axis=2)
        usual_width = np.abs(_WIDTHS - senders["random_factor"].max() + 1).argmin() == np.arange(len(_WIDTHS))
        usual_rule = 1.0 * (senders["timer"].max() == _KINDS) - (_SCALES != 1) / 2
        prior = _LEAST_LOG_RATIO * (usual_rule[:, None] + usual_width / 2)
        pooled = best.sum(axis=2) + prior
        score = best + (2 * _LEAST_LOG_RATIO * (pooled == pooled.max()) + prior / 100)[..., None]
        ruled_out = stated["timer"] & (_KINDS[:, None] != senders["timer"])
        # A protocol that is known to keep a floor does not add its minimum.
        ruled_out |= (_KINDS == Timer.ADDED)[:, None] & (senders["timer"] == Timer.ADAPTIVE)
        ruled_out |= stated["timer_scale"] & (_SCALES[:, None] != 1) & (senders["timer_scale"] == 1)
        score = np.where(ruled_out[:, None], -np.inf, score)
        rule, column = np.unravel_index(score.reshape(-1, self._count).argmax(axis=0), best.shape[:2])
        width = _WIDTHS[column]
        by_share = table[rule, column, :, nodes]
        timeout = self._timeouts[rule, by_share.argmax(axis=1), nodes]
        shared = np.where(np.isnan(timeout), np.nan, np.nanmedian(timeout))
        enough = best[rule, column, nodes] - _LEAST_LOG_RATIO
        timeout = np.where(self._by_node(rule, width, shared) > enough, shared, timeout)
        far_shorter_fits = self._by_node(rule, width, timeout / 4) > enough
        is_upper_bound = (_KINDS[rule] != Timer.FIXED) & far_shorter_fits
        if_fixed, if_adaptive = best.sum(axis=2).max(axis=1)[:2]
        may_adapt = bool((_KINDS[rule] == Timer.FIXED).all() and if_adaptive > if_fixed - _LEAST_LOG_RATIO)
        return _TimerChoice(rule, width, timeout, is_upper_bound & ~np.isnan(timeout), may_adapt)

    def misfit(self, choice: _TimerChoice) -> np.ndarray:
        """Return the share of each node's timers that the choice does not explain.

        Messages of a named kind that were overdue and not repeated are in the model, as `untimed`.
        """
        excess, _ = self._excess(choice.rule, choice.timeout)
        slack = 3 * _ESTIMATE_ERROR
        overdue = (excess > choice.width[self._node] + slack) & (self._fired | ~self._has_kind)
        wrong = overdue | (self._fired & (excess < -slack))
        cases = np.bincount(self._node, self._fired | wrong, self._count)
        return np.nan_to_num(ratio(np.bincount(self._node, wrong, self._count), cases))

    def _excess(self, rule: np.ndarray | int, timeout: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the share by which each wait passed its timer, and the error of that share."""
        rules = np.broadcast_to(rule, self._count)[self._node]
        of_node = timeout[self._node]
        length = first_timer(_KINDS[rules], of_node, *self._estimates)
        return self._waited / (length * _SCALES[rules]) - 1, np.where(
            length > of_node, _ESTIMATE_ERROR, _CLOCK_ERROR
        )

    def _by_node(self, rule: np.ndarray | int, width: np.ndarray | float, timeout: np.ndarray) -> np.ndarray:
        """Return each node's log-likelihood, for a uniform range with soft edges."""
        excess, error = self._excess(rule, timeout)
        width = np.broadcast_to(width, self._count)[self._node]
        begun = excess / error
        left = (width - excess) / error
        density = (np.tanh(begun / 2) + np.tanh(left / 2)) / (2 * width) * (1 + excess)
        survival = (np.logaddexp(0, left) - np.logaddexp(0, -begun)) * error / width
        likelihood = np.where(self._fired, density, survival) * (1 - _OUTLIERS) + _OUTLIERS
        return np.bincount(self._node, np.log(likelihood), self._count)


def _fit_backoff(log: MessageLog, senders: np.ndarray, stated: dict[str, np.ndarray]) -> None:
    """Set the factor between a message's timers, from its first two, and the length at which that stops."""
    attempts = log.attempts
    later = np.flatnonzero(log.fired & (log.previous != NONE) & log.fired[log.previous])
    tick = senders["tick"][attempts.node[later]] / 2
    timer = attempts.timer[later] - tick
    before = attempts.timer[log.previous[later]] - tick
    second = (log.round[later] == 1) & (before > 0)
    if second.sum() < _LEAST_PAIRS:
        return
    factors = timer[second] / before[second]
    (of_node,) = quantiles(attempts.node[later][second], factors, len(senders), 0.5)
    enough = np.bincount(attempts.node[later][second], minlength=len(senders)) >= _LEAST_PAIRS
    factor = np.maximum(np.round(np.where(enough, of_node, np.median(factors)), 1), 1.0)
    senders["timer_backoff"] = np.where(stated["timer_backoff"], senders["timer_backoff"], factor)
    capped = timer < _CAPPED * before * senders["timer_backoff"][attempts.node[later]]
    if capped.sum() >= _LEAST_PAIRS and np.median(timer[capped]) > _AT_CAP * np.quantile(timer, 0.99):
        senders["max_timer"][~stated["max_timer"]] = np.median(timer[capped])
