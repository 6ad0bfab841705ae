"""Answers `events` with the flow model: the event sequence of a trace, as a frame."""

import numpy as np
import polars as pl

from analyzer.flow.analysis import MANY_NODES
from analyzer.flow.ipa import extended
from analyzer.flow.ipa.events import NO_NODE, event_sequence, sender_sequence
from analyzer.flow.study import Study, within_limits
from analyzer.support import progress


def event_frame(study: Study, force: bool) -> pl.DataFrame:
    """Return the columns `time`, `event` and `node`; `d_time_d_timeout[NODE]` for each node; and then the
    state: `rate[NODE]` for each node, `capacity`, `queue` and `wait`."""
    fit = study.fit
    shown = np.arange(len(fit.nodes))
    if len(shown) > MANY_NODES:
        known = np.flatnonzero(np.isfinite(fit.timeouts))
        shown = np.sort(known[np.argsort(-fit.totals.late[known], kind="stable")[:MANY_NODES]])
        progress.notice(
            f"Rates and derivatives are given for the {len(shown)} nodes that lost most bytes to timeouts."
        )
    sequence = extended.event_sequence if fit.path.system.extras.needs_extended_model else event_sequence
    with within_limits(fit.name):
        senders = fit.sender_path
        events = sender_sequence(senders, shown) if senders else sequence(fit.path, shown)
    shift = np.where(np.isfinite(events.shift), events.shift, np.nan)
    if not study.answers(force):
        shift[:] = np.nan
        progress.notice(
            "The flow model does not describe this trace, so its events have no derivatives. "
            "--force gives them."
        )
    names = pl.Series("node", [*fit.nodes, None], pl.String)
    frame = pl.DataFrame(
        [
            pl.Series("time", events.time),
            pl.Series("event", events.event.tolist(), pl.String),
            names.gather(np.where(events.node == NO_NODE, len(fit.nodes), events.node)),
            *(
                pl.Series(f"d_time_d_timeout[{fit.nodes[node]}]", shift[:, column], nan_to_null=True)
                for column, node in enumerate(shown.tolist())
            ),
            *(
                pl.Series(f"rate[{fit.nodes[node]}]", events.state.rates[:, column], nan_to_null=True)
                for column, node in enumerate(shown.tolist())
            ),
            pl.Series("capacity", fit.path.system.capacity.at(events.time)),
            pl.Series("queue", events.state.queue, nan_to_null=True),
            pl.Series("wait", events.state.wait, nan_to_null=True),
        ]
    )
    return frame.filter(pl.col("time").is_between(fit.start, fit.end))
