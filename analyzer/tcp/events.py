"""The timers that fired in a TCP trace, as a frame."""

import numpy as np
import polars as pl

from analyzer.support import progress
from analyzer.tcp.derivatives import MANY_NODES
from analyzer.tcp.evidence import TcpAudit
from analyzer.tcp.ipa import event_time_derivatives

_KIND_NAMES = np.array(["spurious", "needed", "unknown"])


def event_frame(audit: TcpAudit, with_derivatives: bool) -> pl.DataFrame:
    """Return `time`, `event` and `node`, and a column `d_time_d_timeout[NODE]` for each node's minimum."""
    order = np.argsort(audit.evidence.firings.time, kind="stable")
    firings = audit.evidence.firings.take(order)
    node = audit.evidence.node[firings.flow]
    column_nodes = np.arange(len(audit.nodes))
    if len(audit.nodes) > MANY_NODES:
        waited = np.bincount(node, firings.timer, len(audit.nodes))
        column_nodes = np.sort(np.argsort(-waited, kind="stable")[:MANY_NODES])
        progress.notice(f"Derivatives are given for the {MANY_NODES} nodes whose timers ran longest.")
    if with_derivatives:
        derivatives = event_time_derivatives(audit.evidence)[order]
    else:
        derivatives = np.full(len(order), np.nan)
        progress.notice(
            "The verdict on this trace is unsupported, so the derivatives are null. --force gives them."
        )
    events = np.char.add(_KIND_NAMES[firings.kind], np.where(firings.is_probe, "_probe", "_timeout"))
    columns = [
        pl.Series("time", firings.time),
        pl.Series("event", events.tolist(), pl.String),
        pl.Series("node", audit.nodes, pl.String).gather(node),
    ]
    for column_node in column_nodes.tolist():
        name = f"d_time_d_timeout[{audit.nodes[column_node]}]"
        columns.append(pl.Series(name, derivatives * (node == column_node), nan_to_null=True))
    return pl.DataFrame(columns)
