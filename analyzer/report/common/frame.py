"""How every report of `analyze` opens and closes."""

from analyzer.report.common.blocks import Block, Paragraph, Title, View, note_blocks
from analyzer.report.common.nodes import ShownNodes
from analyzer.report.common.phrases import listing
from analyzer.results.analysis import Analysis
from analyzer.support.units import plural, show_duration, show_skipped


def shown_nodes_of(analysis: Analysis, view: View) -> ShownNodes:
    """Return the nodes to show: those with the most bytes timed out, and then the most bytes sent."""
    counts = analysis.counts
    return ShownNodes(
        analysis.nodes, view.top, lambda node: (counts.timed_out_bytes[node], counts.bytes[node])
    )


def opening(analysis: Analysis, kind: str, answer: str, roster: ShownNodes) -> list[Block]:
    about = f"{kind}, {plural(len(analysis.nodes), 'node')}, {show_duration(analysis.duration)}"
    return [Title(analysis.file, about), Paragraph(answer, "answer"), *roster.key()]


def closing(analysis: Analysis, view: View) -> list[Block]:
    """Return the notes. A web page also has the warnings, which a terminal gets on standard error."""
    notes = list(analysis.notes)
    repairs = analysis.graph.repairs if analysis.graph else {}
    if steps := [f"{step} ({count:,})" for step, count in repairs.items() if count]:
        notes.append(f"Spans that were repaired: {listing(steps)}.")
    notes += show_skipped(analysis.skipped)
    if view.page:
        notes += analysis.warnings
    return note_blocks(notes)
