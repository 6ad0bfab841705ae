"""Draws a call graph as SVG, in layers from the callers down.

A service's box has a slot for each edge into it, above which stands that edge's label. An edge that skips
layers has a lane in each, so that it crosses no box.
"""

import html
import math
from collections.abc import Iterator, Mapping
from graphlib import TopologicalSorter
from statistics import mean

from analyzer.report.common.blocks import Diagram
from analyzer.results.graph import Edge
from analyzer.support.files import printable
from analyzer.support.units import plural, show_duration, show_percent

# Widths, in pixels.
_SLOT = 150
_LANE = 16
_GAP = 14
# Heights, in the order in which they stand in a layer.
_BEND = 34
_LABEL = 34
_ARROW = 12
_BOX = 46
_LAYER = _BEND + _LABEL + _ARROW + _BOX

_GREY, _RED, _INK = "#5a6675", "#b3261e", "#1d2733"
_BOLD_LETTERS, _LETTERS = 19, 23
"""How many fit in a slot."""
_TROUBLED = 0.01
"""An edge is red if at least this share of its attempts timed out or failed."""

_Item = tuple[int, str]
"""A layer, and a service that has its box there or an edge that has a lane there."""


def _layers(edges: Mapping[str, Edge]) -> dict[str, int]:
    """Return each service's layer, below all its callers'. An edge that closes a cycle is ignored."""
    callers: dict[str, set[str]] = {
        name: set() for edge in edges.values() for name in (edge.caller, edge.callee)
    }
    ancestors = {name: {name} for name in callers}
    for edge in edges.values():
        if edge.callee not in ancestors[edge.caller]:
            callers[edge.callee].add(edge.caller)
            for known in ancestors.values():
                if edge.callee in known:
                    known |= ancestors[edge.caller]
    layer: dict[str, int] = {}
    for name in TopologicalSorter({name: sorted(callers[name]) for name in callers}).static_order():
        layer[name] = 1 + max((layer[caller] for caller in callers[name]), default=-1)
    return {name: layer[name] for name in callers}


class _Layout:
    """Where each box and lane stands. Horizontal positions count from the middle of the diagram."""

    def __init__(self, edges: Mapping[str, Edge]) -> None:
        self.layer = _layers(edges)
        self.depth = max(self.layer.values()) + 1
        self.slots = {
            name: [key for key, edge in edges.items() if edge.callee == name] for name in self.layer
        }
        """The edges into each service, from left to right."""
        self.routes: dict[str, list[_Item]] = {}
        """Each edge's caller and lanes. An edge that closes a cycle has no route, only a label."""
        for key, edge in edges.items():
            first, last = self.layer[edge.caller], self.layer[edge.callee]
            if first < last:
                self.routes[key] = [(first, edge.caller), *((layer, key) for layer in range(first + 1, last))]
        self.size = {
            (layer, name): _SLOT * max(len(self.slots[name]), 1) for name, layer in self.layer.items()
        }
        self.size |= {lane: _LANE for route in self.routes.values() for lane in route[1:]}
        self.middle: dict[_Item, float] = {}
        for layer in range(self.depth):
            self._place_layer(layer)
        for keys in self.slots.values():
            keys.sort(key=lambda key: self.middle[self.routes[key][-1]] if key in self.routes else math.inf)
        self.width = 2 * max(abs(self.middle[item]) + size / 2 for item, size in self.size.items()) + _GAP

    def _place_layer(self, layer: int) -> None:
        row = sorted((item for item in self.size if item[0] == layer), key=self._barycentre)
        left = -(sum(self.size[item] + _GAP for item in row) - _GAP) / 2
        for item in row:
            self.middle[item] = left + self.size[item] / 2
            left += self.size[item] + _GAP

    def _barycentre(self, item: _Item) -> float:
        """Return the mean position in the layer above of the edges that lead to the item."""
        layer, name = item
        is_lane = self.size[item] == _LANE
        keys = [name] if is_lane else self.slots[name]
        sources = [source for key in keys for source in self.routes.get(key, ()) if source[0] == layer - 1]
        return mean([self.middle[source] for source in sources] or [0.0])


def _text(x: float, y: float, words: str, style: str = "", letters: int = _LETTERS) -> str:
    """Return a text that is cut to so many letters, with the whole of it as a tooltip."""
    words = printable(words)
    short = words if len(words) <= letters else f"{words[: letters - 1]}…"
    return f'<text x="{x:g}" y="{y:g}" {style}><title>{html.escape(words)}</title>{html.escape(short)}</text>'


def _path(layout: _Layout, route: list[_Item], end: float) -> str:
    """Return the SVG path from the caller's box, down its lanes, to the horizontal position `end`."""
    x = layout.middle[route[0]]
    y = route[0][0] * _LAYER + _BOX
    bends: list[str] = []
    for target in (*(layout.middle[lane] for lane in route[1:]), end):
        start = f"V{y}" if bends else f"M{x:g} {y}"
        bends.append(f"{start}C{x:g} {y + _BEND / 2} {target:g} {y + _BEND / 2} {target:g} {y + _BEND}")
        x = target
        y += _LAYER
    return "".join(bends)


def _edge(layout: _Layout, key: str, edge: Edge, x: float, top: float) -> Iterator[str]:
    """Yield an edge's line, label and arrowhead. It ends at `x`, on the `top` of its callee's box."""
    lost = (edge.timeouts + edge.failures) / edge.attempts
    colour = _RED if lost >= _TROUBLED else _GREY
    if route := layout.routes.get(key):
        dashes = ' stroke-dasharray="5 4"' if edge.optional else ""
        stroke = f'stroke="{colour}" stroke-width="{1.2 + 4 * min(lost, 0.5):.1f}"{dashes}'
        yield f'<path d="{_path(layout, route, x)}" fill="none" {stroke}/>'
    else:
        yield _text(x, top - _ARROW - _LABEL - 2, f"from {edge.caller}", f'fill="{colour}"')
    timeout = "timeout unknown" if edge.timeout is None else show_duration(edge.timeout)
    yield _text(x, top - _ARROW - 20, f"{timeout} x {edge.most_attempts}", f'fill="{_INK}"')
    count, verb = max((edge.timeouts, "timed out"), (edge.failures, "failed"))
    outcome = f"{count:,} {verb}" if count else plural(edge.calls, "call")
    yield _text(x, top - _ARROW - 5, outcome, f'fill="{colour}"')
    yield f'<path d="M{x - 5:g} {top - 10:g}h10l-5 10z" fill="{colour}"/>'


def _service(diagram: Diagram, layout: _Layout, name: str) -> Iterator[str]:
    """Yield the edges into a service, and its box."""
    layer = layout.layer[name]
    x = layout.middle[layer, name]
    size = layout.size[layer, name]
    top = layer * _LAYER
    for slot, key in enumerate(layout.slots[name]):
        yield from _edge(layout, key, diagram.edges[key], x - size / 2 + (slot + 0.5) * _SLOT, top)
    service = diagram.services[name]
    if service.workers:
        workers = plural(service.replicas * service.workers, "worker")
        about = f"{workers}, {show_percent(service.busy or 0.0)} busy"
    else:
        about = plural(service.replicas, "replica") if service.replicas > 1 else ""
    fill, line = ("#fbe3d4", _RED) if name == diagram.storm_starts else ("#eef4fa", "#2a6fa8")
    yield (
        f'<rect x="{x - size / 2:g}" y="{top}" width="{size}" height="{_BOX}" rx="6" fill="{fill}" '
        f'stroke="{line}"/>'
    )
    yield _text(x, top + (19 if about else 27), name, 'font-weight="600"', _BOLD_LETTERS * size // _SLOT)
    yield _text(x, top + 36, about, f'fill="{_GREY}"')


def svg(diagram: Diagram) -> str:
    layout = _Layout(diagram.edges)
    parts = [part for name in layout.layer for part in _service(diagram, layout, name)]
    has_labels_on_top = any(layout.slots[name] for name, layer in layout.layer.items() if layer == 0)
    margin = 2 + (_LAYER - _BOX if has_labels_on_top else 0)
    width = layout.width
    height = (layout.depth - 1) * _LAYER + _BOX + margin + 2
    return (
        f'<svg viewBox="{-width / 2:g} {-margin} {width:g} {height}" role="img" aria-label="The call graph" '
        f'style="display:block;margin:auto;max-width:{width:g}px;min-width:{0.7 * width:.0f}px" '
        f'font-size="12" text-anchor="middle" fill="{_INK}">{"".join(parts)}</svg>'
    )
