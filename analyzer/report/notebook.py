"""How a result shows itself at a prompt and in a notebook."""

import textwrap
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING

from analyzer.report.checks import describe_checks
from analyzer.report.common.blocks import Block, Chart, Heading, HeatMap, Paragraph, Title, View
from analyzer.report.common.derivatives import describe_pooled
from analyzer.report.comparison import describe_comparison
from analyzer.report.describe import describe_analysis, describe_prediction
from analyzer.report.page import render_fragment
from analyzer.results.analysis import Analysis
from analyzer.results.base import Report
from analyzer.results.checks import CheckReport
from analyzer.results.comparison import Comparison
from analyzer.results.pooled import Pooled
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.errors import InputError, quoted
from analyzer.support.files import printable
from analyzer.support.units import plural

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from analyzer.report.drawing.figures import Panel

_TOP = 12
_WIDTH = 80
_MOST_FAILURES = 5


def _blocks(result: Report, page: bool = False) -> list[Block]:
    match result:
        case Analysis():
            return list(describe_analysis(result, View(_TOP, jacobian=page, page=page)))
        case WhatIf() | Tuning():
            return list(describe_prediction(result, _TOP))
        case Comparison():
            return list(describe_comparison(result, _TOP))
        case CheckReport():
            return list(describe_checks(result))
    assert isinstance(result, Pooled)
    return list(describe_pooled(result, _TOP))


def _gist(result: Report, blocks: list[Block]) -> Iterator[Title | Heading | Paragraph]:
    """Yield the title, the answer and the verdict."""
    yield from (block for block in blocks if isinstance(block, Title))
    yield from [block for block in blocks if isinstance(block, Paragraph) and block.tone == "answer"][:1]
    if isinstance(result, Analysis) and result.model in ("requests", None) and result.requests:
        yield Paragraph(f"Safe: {result.requests.safe}. {result.requests.safe_reason}")
    if isinstance(result, Analysis | WhatIf | Tuning):
        yield Paragraph(f"Verdict: {result.verdict.level}.", result.verdict.level)
        if count := len(result.warnings) + len(result.skipped):
            yield Paragraph(
                f"{plural(count, 'warning')} about the input: see .warnings and .skipped.", "aside"
            )
    elif isinstance(result, Comparison):
        yield Paragraph(f"Verdict on the prediction: {result.verdict.level}.", result.verdict.level)
    elif isinstance(result, CheckReport):
        failed = [check for check in result.checks if not check.passed]
        yield Paragraph(f"{len(failed):,} failed." if failed else "All passed.", "answer")
        for check in failed[:_MOST_FAILURES]:
            yield Paragraph(f"{check.rule}: {check.subject}: {check.message}", "unsupported")
    else:
        yield from [block for block in blocks if isinstance(block, Heading)][:1]


def summary(result: Report) -> str:
    """Return the few lines that are a result's repr."""
    lines = [
        f"{type(result).__name__} of {block.text}: {block.about}" if isinstance(block, Title) else block.text
        for block in _gist(result, _blocks(result))
    ]
    return "\n".join(textwrap.fill(printable(line), _WIDTH, break_long_words=False) for line in lines)


def as_html(result: Report) -> str:
    """Return the summary as HTML, with the rest of the report folded under it."""
    blocks = _blocks(result, page=True)
    gist: list[Block] = list(_gist(result, blocks))
    return render_fragment(gist, [block for block in blocks if not any(block is shown for shown in gist)])


def _named_panels(result: Report, name: str) -> dict[str, "Panel"]:
    """Return the web page's panels by name. Beside a close-up, those of the whole trace end in `_whole`."""
    from analyzer.report.drawing.figures import panels

    if name == "sweep" and isinstance(result, Analysis) and (replay := result._pictures.replay_sweep):
        result = replace(result, _pictures=replace(result._pictures, sweep=replay()))
    named: dict[str, Panel] = {}
    for block in _blocks(result, page=True):
        if isinstance(block, Chart | HeatMap):
            named |= {f"{key}_whole" if key in named else key: panel for key, panel in panels(block).items()}
    return named


def plot(result: Report, name: str | None, axes: "Axes | None") -> "Figure":
    if find_spec("matplotlib") is None:
        raise ImportError(
            "plot() needs matplotlib: run 'pip install matplotlib', or install the extra 'html'"
        )
    from analyzer.report.drawing import figures, result_figures

    if name is not None:
        named = _named_panels(result, name)
        if name not in named:
            names = list(named)
            if name != "sweep" and isinstance(result, Analysis) and result._pictures.replay_sweep:
                names.append("sweep")
            known = ", ".join(names) or "none with a name"
            raise InputError("plot", f"this result has no chart {quoted(name)}; it has {known}")
        return result_figures.chart([named[name]], axes)
    if charts := [block for block in _blocks(result) if isinstance(block, Chart)]:
        return result_figures.chart(list(figures.panels(charts[0]).values()), axes)
    if axes is not None:
        raise InputError(
            "plot", "this result's bars need a figure of their own; leave out ax, or name a chart"
        )
    if isinstance(result, CheckReport):
        return result_figures.checks(result)
    if isinstance(result, WhatIf | Tuning):
        return result_figures.before_and_after(result, _TOP)
    if isinstance(result, Comparison):
        return result_figures.compared(result, _TOP)
    if isinstance(result, Analysis):
        return result_figures.goodput(result, _TOP)
    raise TypeError(f"a {type(result).__name__} has no chart")
