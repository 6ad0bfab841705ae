"""The list of events in a report."""

from collections.abc import Iterator

from analyzer.report.common.blocks import Block, Heading, Paragraph, Table
from analyzer.report.common.nodes import ShownNodes
from analyzer.results.analysis import Analysis

_EVENTS_PER_TOP = 5
"""So many events are listed for each node that `--top` allows."""
_MOST_COLUMNS = 3


def describe_events(analysis: Analysis, roster: ShownNodes, top: int) -> Iterator[Block]:
    frame = analysis._pictures.events
    if frame is None:
        return
    columns = {roster.label(node): f"d_time_d_timeout[{analysis.nodes[node]}]" for node in roster.shown}
    if analysis.model == "flow" and analysis.ipa is None:  # The verdict withholds all derivatives.
        columns = {}
    columns = dict([pair for pair in columns.items() if pair[1] in frame.columns][:_MOST_COLUMNS])
    shown = frame.head(_EVENTS_PER_TOP * top) if top else frame
    labels = {name: roster.label(node) for node, name in enumerate(analysis.nodes)}
    rows = [
        [
            event,
            labels.get(node, ""),
            f"{time:.4f}",
            *map(_show_shift, shifts),
        ]
        for time, event, node, *shifts in shown.select("time", "event", "node", *columns.values()).iter_rows()
    ]
    yield Heading("Events")
    yield Table(["Event", "Node", "Time, s", *(f"Shift by\n{label}" for label in columns)], rows, texts=2)
    text = "A shift is how far the event moves for each second more of that node's timeout."
    if len(shown) < len(frame):
        text += (
            f" These are the first {len(shown):,} of {len(frame):,}: --top 0 lists all, and the command "
            "events writes them."
        )
    yield Paragraph(text, "aside")


def _show_shift(shift: float | None) -> str:
    if shift is None:
        return "-"
    return f"{shift:+.3g}" if shift else "0"
