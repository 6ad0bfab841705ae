"""Which nodes a report's tables show, and what they call them."""

import heapq
from collections.abc import Callable, Sequence
from typing import Any

from analyzer.report.common.blocks import Block, Heading, Paragraph, Table


class ShownNodes:
    """The nodes that a report shows, with their labels."""

    longest_label = 12
    """A node with a longer name is labelled by its number."""

    def __init__(self, nodes: Sequence[str], top: int, weight: Callable[[int], Any]) -> None:
        """Show the `top` nodes with the largest `weight`, or all nodes if `top` is 0."""
        self.nodes = nodes
        everyone = range(len(nodes))
        self.shown = heapq.nlargest(top, everyone, key=weight) if 0 < top < len(nodes) else list(everyone)

    def label(self, node: int) -> str:
        escaped = ascii(self.nodes[node])[1:-1]
        return f"#{node + 1}" if len(escaped) > self.longest_label else self.nodes[node]

    def rows(self, cells: Callable[[int], Sequence[str]]) -> list[list[str]]:
        """Return for each node that is shown its label and its `cells`."""
        return [[self.label(node), *cells(node)] for node in self.shown]

    def known(self, values: Sequence[float | None]) -> list[tuple[str, float]]:
        """Return the label and the value of each node that is shown and has a value."""
        return [(self.label(node), value) for node in self.shown if (value := values[node]) is not None]

    def key(self) -> list[Block]:
        """Return the table of numbered labels and their names, which are too long for other tables."""
        rows = [row for row in self.rows(lambda node: [self.nodes[node]]) if row[0] != row[1]]
        return [Heading("Names"), Table(["", "Name"], rows, texts=2)] if rows else []

    def remark(self, which: str) -> list[Block]:
        """Return a note that says `which` nodes are shown, unless all are."""
        if len(self.shown) == len(self.nodes):
            return []
        text = f"These are the {len(self.shown):,} of {len(self.nodes):,} nodes {which}."
        return [Paragraph(f"{text} --top 0 shows all, and so does --json.", "aside")]
