"""The demand of nodes with no window: the messages that arrived, and those that an answer brought about."""

import numpy as np

from analyzer.flow.model.senders import NO_KIND, Arrivals, Control
from analyzer.flow.senders.messages import NONE, MessageLog
from analyzer.flow.senders.timers import Timers

_PAIRS = 30
"""A follower's delay is read from the first few, before any that never came can put them out of step."""


def read_demand(log: MessageLog, timers: Timers, kinds: np.ndarray) -> tuple[Arrivals, np.ndarray]:
    """The arrivals, and the `kinds` of message with what the log shows of each."""
    attempts, kinds = log.attempts, kinds.copy()
    new = (log.previous == NONE) & (timers.senders["control"] == Control.NONE)[attempts.node]
    waited = np.fmin(attempts.acked, attempts.sent[-1]) - attempts.sent
    overdue = log.fired | (waited > 2 * timers.timeout[attempts.node])
    arrives, follows_none = new.copy(), kinds["follows"] == NO_KIND
    for number, kind in enumerate(kinds):
        own = new & (attempts.endpoint == number)
        kind["size"] = attempts.size[own].mean() if own.any() else 0.0
        kind["untimed"] = 1 - log.fired[own & overdue].mean() if (own & overdue).any() else 0.0
        answers = np.sort(
            log.answered[new & (attempts.endpoint == kind["follows"]) & (log.answered < np.inf)]
        )
        pairs = min(len(answers), int(own.sum()), _PAIRS)
        # Only kinds that arrive may bring others about, so that no chain of them is endless.
        if kind["follows"] == NO_KIND or not follows_none[kind["follows"]] or not pairs:
            kind["follows"] = NO_KIND
            continue
        kind["delay"] = max(np.median(attempts.sent[own][:pairs] - answers[:pairs]), 0.0)
        kind["share"] = own.sum() / max(np.count_nonzero(answers + kind["delay"] <= attempts.sent[-1]), 1)
        arrives &= ~own
    node, kind = attempts.node.astype(np.int64), attempts.endpoint.astype(np.int64)
    return Arrivals(attempts.sent[arrives], node[arrives], attempts.size[arrives], kind[arrives]), kinds
