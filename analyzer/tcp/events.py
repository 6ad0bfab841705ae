"""The timers that fired in a TCP trace, as a frame."""

import numpy as np
import polars as pl

from analyzer.support import progress
from analyzer.tcp import ipa
from analyzer.tcp.derivatives import MANY_NODES
from analyzer.tcp.evidence import TcpAudit

_KINDS = np.array(["spurious", "needed", "unknown"])


def event_frame(audit: TcpAudit, with_derivatives: bool) -> pl.DataFrame:
    """`time`, `event` and `node`, then a column `d_time_d_timeout[NODE]` for each node's minimum timeout."""
    evidence, fired = audit.evidence, audit.evidence.firings
    order, node = np.argsort(fired.fired, kind="stable"), evidence.node[fired.flow]
    movers = np.arange(len(audit.nodes))
    if len(movers) > MANY_NODES:
        waited = np.bincount(node, fired.timer, len(movers))
        movers = np.sort(np.argsort(-waited, kind="stable")[:MANY_NODES])
        progress.notice(f"Derivatives are given for the {MANY_NODES} nodes whose timers ran longest.")
    if not with_derivatives:
        progress.notice(
            "The verdict on this trace is unsupported, so the derivatives are null. --force gives them."
        )
    known = 1.0 if with_derivatives else np.nan
    shift = ipa.event_shifts(evidence)
    names = np.char.add(_KINDS[fired.kind], np.where(fired.probe, "_probe", "_timeout"))
    return pl.DataFrame(
        [
            pl.Series("time", fired.fired[order]),
            pl.Series("event", names[order].tolist(), pl.String),
            pl.Series("node", audit.nodes, pl.String).gather(node[order]),
            *(
                pl.Series(
                    f"d_time_d_timeout[{audit.nodes[mover]}]",
                    (known * shift * (node == mover))[order],
                    nan_to_null=True,
                )
                for mover in movers.tolist()
            ),
        ]
    )
