"""Answers the three questions with the flow model."""

from analyzer.common.model import AnalysisDepth, Change, Goal
from analyzer.flow import analysis, tuning, whatif
from analyzer.flow.study import Study
from analyzer.results.analysis import Analysis
from analyzer.results.prediction import Tuning, WhatIf


class FlowModel(Study):
    def analyze(self, depth: AnalysisDepth) -> Analysis:
        return analysis.analyse(self, depth)

    def what_if(self, change: Change, force: bool) -> WhatIf:
        return whatif.what_if(self, change, force)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        return tuning.tune(self, goal, force)
