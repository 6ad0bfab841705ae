"""How every report of `analyze` opens and closes."""

from analyzer.report.common.blocks import Block, Paragraph, Title, View, note_blocks
from analyzer.report.common.nodes import Roster
from analyzer.report.requests.graph import repair_notes
from analyzer.results.analysis import Analysis
from analyzer.support.units import plural, show_duration, show_skipped


def roster_of(analysis: Analysis, view: View) -> Roster:
    counts = analysis.counts
    return Roster(analysis.nodes, view.top, lambda node: (counts.timed_out_bytes[node], counts.bytes[node]))


def opening(analysis: Analysis, kind: str, answer: str, roster: Roster) -> list[Block]:
    about = f"{kind}, {plural(len(analysis.nodes), 'node')}, {show_duration(analysis.duration)}"
    return [Title(analysis.file, about), Paragraph(answer, "answer"), *roster.key()]


def closing(analysis: Analysis, view: View) -> list[Block]:
    repairs = repair_notes(analysis.graph) if analysis.graph else []
    return note_blocks(
        [
            *analysis.notes,
            *repairs,
            *show_skipped(analysis.skipped),
            *(analysis.warnings if view.page else ()),
        ]
    )
