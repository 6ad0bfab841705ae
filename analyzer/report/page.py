"""Draws an analysis as one web page that fetches nothing and runs no script."""

import html
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib.util import find_spec

from analyzer.report.common.blocks import (
    Block,
    Bullets,
    Diagram,
    Heading,
    HeatMap,
    Paragraph,
    RequestsChart,
    RoundTripChart,
    SlopeChart,
    SweepChart,
    Table,
    Title,
    View,
)
from analyzer.report.comparison import describe_comparison
from analyzer.report.describe import describe_analysis
from analyzer.report.drawing import diagram
from analyzer.results.analysis import Analysis
from analyzer.results.comparison import Comparison
from analyzer.support import progress
from analyzer.support.files import printable
from analyzer.version import __version__

_TOP = 30
"""Rows of a table. With this, and the charts' thinning, the page stays small for any trace."""
_NO_CHARTS = "The charts need matplotlib: run `pip install matplotlib`, or install the extra 'html'."
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2733; background: #fff; margin: 0 }
main { max-width: 900px; margin: 0 auto; padding: 24px 20px 48px; overflow-wrap: anywhere }
h1 { font-size: 22px; margin: 0 }
h2 { font-size: 17px; margin: 32px 0 8px }
p { margin: 8px 0 }
.aside { color: #5a6675; font-size: 13.5px }
.answer { font-size: 17px; background: #eef4fa; border-left: 4px solid #2a6fa8; padding: 12px 16px }
.command { font: 13px/1.5 ui-monospace, monospace; background: #f6f8fa; margin: 0; padding: 2px 8px }
.trusted { color: #18713a } .caution { color: #8a5a00 } .unsupported { color: #b3261e }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: clamp(12px, 2.6vw, 15px) }
table:not(.heat) { width: 100% }
th, td { padding: 4px clamp(3px, 1vw, 10px); text-align: right; white-space: nowrap; overflow-wrap: normal }
th { font-size: 0.87em; color: #5a6675; vertical-align: bottom; white-space: normal }
thead tr { border-bottom: 1px solid #c5ced8 }
tfoot tr { border-top: 1px solid #c5ced8; font-weight: 600 }
table:not(.heat) tbody tr:nth-child(even) { background: #f6f8fa }
.text { text-align: left; white-space: normal } td.text + td.text { overflow-wrap: anywhere }
.heat td { border: 2px solid #fff; min-width: 3em }
svg { width: 100%; min-width: 640px; height: auto }
"""
_GAIN_RGB, _LOSS_RGB = "49,130,189", "230,100,40"
_DARKEST = 0.75
"""The opacity of the largest cell of a heat map. Its text must stay readable."""
_SCOPE = "ipa-analyzer"
_FRAGMENT_STYLE = (
    f".{_SCOPE} {{ margin: 0; padding: 12px 16px }} .{_SCOPE} summary {{ cursor: pointer; margin-top: 12px }}"
    f" .{_SCOPE} table {{ color: inherit }} .{_SCOPE} tbody tr {{ background: #fff }}"
)


def render_page(analysis: Analysis) -> str:
    charts = find_spec("matplotlib") is not None
    if not charts:
        progress.notice(_NO_CHARTS)
    blocks = describe_analysis(analysis, View(_TOP, jacobian=True, page=True))
    return _page(f"{analysis.file}: timeouts", _draw(blocks, charts))


def render_comparison(result: Comparison) -> str:
    return _page(f"{result.after.file}: what changed", _draw(describe_comparison(result, _TOP), charts=False))


def _page(title: str, parts: Iterable[str]) -> str:
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{_escaped(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f'<body>\n<main>\n{body}\n<p class="aside">ipa-analyzer {__version__}</p>\n'
        "</main>\n</body>\n</html>\n"
    )


def render_fragment(first: Sequence[Block], rest: Sequence[Block]) -> str:
    """Return HTML to embed in another page, whose style it leaves alone. `rest` is folded away."""
    style = re.sub(r"([^{}]+)(\{[^}]*\})", _scoped, _STYLE) + _FRAGMENT_STYLE
    charts = find_spec("matplotlib") is not None
    shown, folded = ("\n".join(_draw(blocks, charts)) for blocks in (first, rest))
    details = f"<details><summary>The whole report</summary>\n{folded}\n</details>" if rest else ""
    return f'<div class="{_SCOPE}"><style>{style}</style>\n{shown}\n{details}</div>'


def _scoped(rule: re.Match[str]) -> str:
    """Return a CSS rule that applies only inside our fragment."""
    selectors = map(str.strip, rule[1].split(","))
    inside = (f".{_SCOPE}" if name in ("body", "main") else f".{_SCOPE} {name}" for name in selectors)
    return f"{', '.join(inside)} {rule[2]}\n"


def _escaped(words: str) -> str:
    return html.escape(printable(words))


def _draw(blocks: Iterable[Block], charts: bool) -> Iterator[str]:
    for number, block in enumerate(blocks):
        match block:
            case Title():
                yield f'<h1>{_escaped(block.text)}</h1>\n<p class="aside">{_escaped(block.about)}</p>'
            case Heading():
                yield f'<h2 class="{block.tone}">{_escaped(block.text)}</h2>'
            case Paragraph():
                yield f'<p class="{block.tone}">{_escaped(block.text)}</p>'
            case Bullets():
                yield f"<ul>{''.join(f'<li>{_escaped(item)}</li>' for item in block.items)}</ul>"
            case Table():
                yield _table(block)
            case HeatMap():
                yield _heat_map(block)
            case Diagram():
                yield f'<div class="scroll">{diagram.svg(block)}</div>'
            case RoundTripChart() | SweepChart() | RequestsChart() | SlopeChart() if charts:
                from analyzer.report.drawing.figures import svg

                yield f'<div class="scroll">{svg(block, f"chart{number}")}</div>'
            case _:
                yield f'<p class="aside">{_escaped(_NO_CHARTS)}</p>'


def _row(cells: Sequence[str], texts: int, tag: str = "td") -> str:
    styles = [' class="text"'] * texts + [""] * (len(cells) - texts)
    marked = (f"<{tag}{style}>{_escaped(cell)}</{tag}>" for style, cell in zip(styles, cells, strict=True))
    return f"<tr>{''.join(marked)}</tr>"


def _table(table: Table) -> str:
    headers = [
        header.replace("Back-\n", "Back-").replace("-\n", "").replace("\n", " ") for header in table.headers
    ]
    body = "\n".join(_row(row, table.texts) for row in table.rows)
    footer = f"<tfoot>{_row(table.footer, table.texts)}</tfoot>" if table.footer else ""
    head = f"<thead>{_row(headers, table.texts, 'th')}</thead>" if headers else ""
    return f'<div class="scroll"><table>{head}<tbody>\n{body}\n</tbody>{footer}</table></div>'


def _heat_map(heat: HeatMap) -> str:
    largest = max((abs(value) for row in heat.values for value in row if value), default=1.0)

    def cell(value: float | None, words: str) -> str:
        colour = _GAIN_RGB if (value or 0.0) > 0 else _LOSS_RGB
        opacity = _DARKEST * abs(value or 0.0) / largest
        return f'<td style="background:rgba({colour},{opacity:.2f})">{_escaped(words)}</td>'

    rows = (
        f'<tr><th class="text">{_escaped(label)}</th>{"".join(map(cell, values, cells))}</tr>\n'
        for label, values, cells in zip(heat.labels, heat.values, heat.cells, strict=True)
    )
    head = _row(["", *heat.labels], 1, "th")
    return f'<div class="scroll"><table class="heat">{head}\n{"".join(rows)}</table></div>'
