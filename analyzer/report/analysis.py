"""The report of `analyze`, in the words of the model that answered."""

from collections.abc import Iterator

from analyzer.report import flow, tcp
from analyzer.report.blocks import Block, View
from analyzer.results.analysis import Analysis


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    return (tcp if analysis.model == "tcp" else flow).describe_analysis(analysis, view)
