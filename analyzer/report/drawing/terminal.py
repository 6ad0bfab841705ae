"""Draws blocks as text. Every string goes in as `Text`, so no name is read as markup or as an escape."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from analyzer.report.common.blocks import (
    Block,
    Bullets,
    Heading,
    HeatMap,
    Paragraph,
    RequestsChart,
    RoundTripChart,
    SweepChart,
    Table,
    Title,
)
from analyzer.report.drawing import plots
from analyzer.support.files import printable

_WIDEST = 100
_STYLES = {
    "plain": "",
    "answer": "bold",
    "aside": "dim",
    "command": "",
    "trusted": "green",
    "caution": "yellow",
    "unsupported": "red",
}
_RULED = box.Box("    \n    \n ── \n    \n    \n ── \n    \n    \n")
_RULED_ASCII = box.Box("    \n    \n -- \n    \n    \n -- \n    \n    \n", ascii=True)
_GUIDES = str.maketrans("├└│", "++|")
_GAINS, _LOSSES = ("#d6e6f4", "#92c0e0", "#4f9bcb"), ("#fbe3d4", "#f5b08b", "#ea7a4e")
"""Blue and orange, which all kinds of colour vision tell apart."""
_CONTRAST = 0.75
"""An exponent below 1 gives middling values of a heat map a shade too."""
_BEFORE_UNIT = re.compile(r"(?<=\d) (?=(?:[kMGT]?B|[mu]?s)\b)")
_GLUE = "\ue000"
"""Stands for the space between a number and its unit while lines are wrapped. No name can hold it."""


def render(blocks: Iterable[Block], stream: TextIO, ascii_only: bool) -> str:
    """Return the text for `stream`, in its width and colours."""
    real = Console(file=stream)
    text = io.StringIO()
    console = Console(
        file=text, width=min(real.width, _WIDEST), force_terminal=real.is_terminal, markup=False
    )
    coloured = console.color_system is not None and not console.no_color
    for part in _Painter(console.width, ascii_only, coloured).paint(blocks):
        console.print(part)
    return "".join(f"{line.rstrip()}\n" for line in text.getvalue().replace(_GLUE, " ").splitlines())


class _Painter:
    def __init__(self, width: int, ascii_only: bool, coloured: bool) -> None:
        self.width = width
        self.ascii_only = ascii_only
        self.coloured = coloured

    def text(self, words: str, style: str = "") -> Text:
        words = printable(words)
        if self.ascii_only:
            words = words.translate(_GUIDES).encode("ascii", "backslashreplace").decode()
        return Text(words, style)

    def paint(self, blocks: Iterable[Block]) -> Iterator[RenderableType]:
        for block in blocks:
            if isinstance(block, Heading) or (isinstance(block, Paragraph) and block.tone == "answer"):
                yield ""
            match block:
                case Title():
                    name, about = self.text(block.text, "bold cyan"), self.text(block.about, "dim")
                    fits = name.cell_len + 2 + about.cell_len <= self.width
                    yield Text.assemble(name, "  " if fits else "\n", about)
                case Heading():
                    yield self.text(block.text, f"bold {_STYLES[block.tone] or 'cyan'}")
                case Paragraph():
                    yield Text(_BEFORE_UNIT.sub(_GLUE, self.text(block.text).plain), _STYLES[block.tone])
                case Bullets():
                    yield self.table(Table([], [["-", item] for item in block.items], texts=2), gap=0)
                case Table():
                    yield self.table(block)
                case HeatMap():
                    yield from self.heat_map(block)
                case RoundTripChart():
                    timeouts = [(self.text(name).plain, timeout) for name, timeout in block.timeouts]
                    yield from plots.round_trips(block, timeouts, self.width, self.ascii_only)
                case RequestsChart():
                    yield from plots.unanswered(block, self.width, self.ascii_only)
                case SweepChart():
                    yield from plots.sweep(block, self.width, self.ascii_only)

    def grid(
        self, headers: Sequence[str], columns: int, texts: int, footer: Sequence[str] | None, gap: int
    ) -> Grid:
        """Return an empty table. If it has no headers, `gap` more spaces part its columns."""
        grid = Grid(
            box=(_RULED_ASCII if self.ascii_only else _RULED) if headers else None,
            show_header=bool(headers),
            show_footer=footer is not None,
            show_edge=False,
            pad_edge=False,
            padding=(0, 1, 0, gap if not headers else 0),
            border_style="dim",
            header_style="",
        )
        for column in range(columns):
            lines = headers[column].split("\n") if headers else []
            grid.add_column(
                Text("\n").join(self.text(line) for line in lines),
                self.text(footer[column]) if footer else "",
                justify="left" if column < texts else "right",
                overflow="fold",
            )
        return grid

    def table(self, table: Table, gap: int = 1) -> Grid:
        grid = self.grid(table.headers, len(table.headers or table.rows[0]), table.texts, table.footer, gap)
        for row in table.rows:
            grid.add_row(*map(self.text, row))
        return grid

    def heat_map(self, heat: HeatMap) -> Iterator[Grid | str]:
        """Yield as many grids as the width needs. Without colour, marks show the size of each value."""
        largest = max((abs(value) for row in heat.values for value in row if value), default=1.0)
        marks = ".:#" if self.ascii_only else "░▒▓"

        def cell(value: float | None, words: str) -> Text:
            strength = (abs(value or 0.0) / largest) ** _CONTRAST
            level = min(int(4 * strength), 3) - 1  # One of three shades, or -1 for none.
            if not self.coloured:
                return Text(f"{words} {marks[level] if level >= 0 else ' '}")
            shades = _GAINS if (value or 0.0) > 0 else _LOSSES
            return Text(f" {words} ".rjust(widest), f"black on {shades[level]}" if level >= 0 else "")

        label_width = max(self.text(name).cell_len for name in heat.labels)
        widest = max(label_width, 2 + max(len(words) for row in heat.cells for words in row))
        step = max((self.width - label_width - 1) // (widest + 2), 1)
        for first in range(0, len(heat.labels), step):
            part = slice(first, first + step)
            headers = ["", *heat.labels[part]]
            grid = self.grid(headers, len(headers), texts=1, footer=None, gap=0)
            for name, values, cells in zip(heat.labels, heat.values, heat.cells, strict=True):
                grid.add_row(self.text(name), *map(cell, values[part], cells[part]))
            if first:
                yield ""
            yield grid
