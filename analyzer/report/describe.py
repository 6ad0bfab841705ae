"""Picks the report of the model that answered. Only that model's folder is imported."""

from collections.abc import Iterator

from analyzer.report.common.blocks import Block, View
from analyzer.results.analysis import Analysis
from analyzer.results.prediction import Tuning, WhatIf


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    if analysis.model in ("requests", None):
        from analyzer.report.requests.analysis import describe_analysis as describe
    elif analysis.model == "tcp":
        from analyzer.report.tcp.analysis import describe_analysis as describe
    else:
        from analyzer.report.flow.analysis import describe_analysis as describe
    return describe(analysis, view)


def describe_prediction(result: WhatIf | Tuning, top: int) -> Iterator[Block]:
    if result.model in ("requests", None):
        from analyzer.report.requests.prediction import describe_prediction as describe
    elif result.model == "tcp":
        from analyzer.report.tcp.analysis import describe_prediction as describe
    else:
        from analyzer.report.flow.prediction import describe_prediction as describe
    return describe(result, top)
