"""Which nodes a report's tables show, and what they call them."""

import heapq
from collections.abc import Callable, Sequence
from typing import Any

from analyzer.report.common.blocks import Block, Heading, Paragraph, Table


class Roster:
    longest_label = 12
    """A longer name gives way to its number."""

    def __init__(self, nodes: Sequence[str], top: int, weight: Callable[[int], Any]) -> None:
        """Of more than `top` nodes, show the weightiest. With a `top` of 0, show all."""
        self.nodes = nodes
        everyone = range(len(nodes))
        self.shown = heapq.nlargest(top, everyone, key=weight) if 0 < top < len(nodes) else list(everyone)

    def label(self, node: int) -> str:
        return f"#{node + 1}" if len(ascii(self.nodes[node])) - 2 > self.longest_label else self.nodes[node]

    def rows(self, cells: Callable[[int], Sequence[str]]) -> list[list[str]]:
        return [[self.label(node), *cells(node)] for node in self.shown]

    def known(self, values: Sequence[float | None]) -> list[tuple[str, float]]:
        return [(self.label(node), value) for node in self.shown if (value := values[node]) is not None]

    def key(self) -> list[Block]:
        """Long names would crowd the numbers out of 80 columns, so they stand once, here."""
        rows = [row for row in self.rows(lambda node: [self.nodes[node]]) if row[0] != row[1]]
        return [Heading("Names"), Table(["", "Name"], rows, texts=2)] if rows else []

    def remark(self, which: str) -> list[Block]:
        if len(self.shown) == len(self.nodes):
            return []
        text = f"These are the {len(self.shown):,} of {len(self.nodes):,} nodes {which}."
        return [Paragraph(f"{text} --top 0 shows all, and so does --json.", "aside")]
