"""Each result, in the words of the model that answered."""

from collections.abc import Iterator

from analyzer.report import flow, prediction, request_prediction, requests, tcp
from analyzer.report.blocks import Block, View
from analyzer.results.analysis import Analysis
from analyzer.results.prediction import Tuning, WhatIf


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    if analysis.model in ("requests", None):
        return requests.describe_analysis(analysis, view)
    return (tcp if analysis.model == "tcp" else flow).describe_analysis(analysis, view)


def describe_prediction(result: WhatIf | Tuning, top: int) -> Iterator[Block]:
    if result.model in ("requests", None):
        return request_prediction.describe_prediction(result, top)
    return (tcp if result.model == "tcp" else prediction).describe_prediction(result, top)
