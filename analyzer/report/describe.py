"""Each result, in the words of the model that answered."""

from collections.abc import Iterator

from analyzer.report import flow, prediction, tcp
from analyzer.report.blocks import Block, View
from analyzer.results.analysis import Analysis
from analyzer.results.prediction import Tuning, WhatIf


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    return (tcp if analysis.model == "tcp" else flow).describe_analysis(analysis, view)


def describe_prediction(result: WhatIf | Tuning, top: int) -> Iterator[Block]:
    return (tcp if result.model == "tcp" else prediction).describe_prediction(result, top)
