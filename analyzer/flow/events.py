"""The event sequence of a trace, as a frame."""

import numpy as np
import polars as pl

from analyzer.flow.analysis import MANY_NODES
from analyzer.flow.ipa import extended
from analyzer.flow.ipa.events import NO_NODE, event_sequence, sender_sequence
from analyzer.flow.study import Study, within_limits
from analyzer.support import progress


def event_frame(study: Study, force: bool) -> pl.DataFrame:
    """`time`, `event` and `node`, a column `d_time_d_timeout[NODE]` for each node, and then the state: a
    column `rate[NODE]` for each node, `capacity`, `queue` and `wait`."""
    rebuilt = study.rebuilt
    movers = np.arange(len(rebuilt.nodes))
    if len(movers) > MANY_NODES:
        known = np.flatnonzero(np.isfinite(rebuilt.timeouts))
        movers = np.sort(known[np.argsort(-rebuilt.totals.late[known], kind="stable")[:MANY_NODES]])
        progress.notice(
            f"Rates and derivatives are given for the {len(movers)} nodes that lost most bytes to timeouts."
        )
    sequence = extended.event_sequence if rebuilt.path.system.extras.shapes_flow else event_sequence
    with within_limits(rebuilt.name):
        recording = rebuilt.recording
        found = sender_sequence(recording, movers) if recording else sequence(rebuilt.path, movers)
    shift = np.where(np.isfinite(found.shift), found.shift, np.nan)
    if not study.supported and not force:
        shift[:] = np.nan
        progress.notice(
            "The flow model does not describe this trace, so its events have no derivatives. "
            "--force gives them."
        )
    names = pl.Series("node", [*rebuilt.nodes, None], pl.String)
    frame = pl.DataFrame(
        [
            pl.Series("time", found.time),
            pl.Series("event", found.event.tolist(), pl.String),
            names.gather(np.where(found.node == NO_NODE, len(rebuilt.nodes), found.node)),
            *(
                pl.Series(f"d_time_d_timeout[{rebuilt.nodes[node]}]", shift[:, column], nan_to_null=True)
                for column, node in enumerate(movers.tolist())
            ),
            *(
                pl.Series(f"rate[{rebuilt.nodes[node]}]", found.state.rates[:, column], nan_to_null=True)
                for column, node in enumerate(movers.tolist())
            ),
            pl.Series("capacity", rebuilt.path.system.capacity.at(found.time)),
            pl.Series("queue", found.state.queue, nan_to_null=True),
            pl.Series("wait", found.state.wait, nan_to_null=True),
        ]
    )
    return frame.filter(pl.col("time").is_between(rebuilt.start, rebuilt.end))
