"""Draws a call graph as SVG, in layers from the callers down.

A service's box has a slot for each edge into it, above which stands that edge's label. An edge that skips
layers has a lane in each, so that it crosses no box.
"""

import html
from collections.abc import Iterator, Mapping
from graphlib import TopologicalSorter
from statistics import mean

from analyzer.report.common.blocks import Diagram
from analyzer.results.graph import Edge
from analyzer.support.files import printable
from analyzer.support.units import plural, show_duration, show_percent

_SLOT, _LANE, _GAP, _BOX, _LABEL, _BEND, _ARROW = 150, 16, 14, 46, 34, 34, 12
_LAYER = _BEND + _LABEL + _ARROW + _BOX
_CALM, _TROUBLED, _INK = "#5a6675", "#b3261e", "#1d2733"
_LETTERS = 19
"""In a slot."""
Place = tuple[int, str]
"""A layer, and a service or an edge that has a lane there."""


def _layers(edges: Mapping[str, Edge]) -> dict[str, int]:
    """An edge that would close a circle has no say. It is drawn as a label alone."""
    callers: dict[str, set[str]] = {
        name: set() for edge in edges.values() for name in (edge.caller, edge.callee)
    }
    above = {name: {name} for name in callers}
    for edge in edges.values():
        if edge.callee not in above[edge.caller]:
            callers[edge.callee].add(edge.caller)
            for known in above.values():
                known |= above[edge.caller] if edge.callee in known else set()
    layer: dict[str, int] = {}
    for name in TopologicalSorter({name: sorted(own) for name, own in callers.items()}).static_order():
        layer[name] = 1 + max((layer[caller] for caller in callers[name]), default=-1)
    return {name: layer[name] for name in callers}


class _Layout:
    def __init__(self, edges: Mapping[str, Edge]) -> None:
        self.layer = layer = _layers(edges)
        self.slots = {name: [key for key, edge in edges.items() if edge.callee == name] for name in layer}
        self.routes = {
            key: [
                (layer[edge.caller], edge.caller),
                *((at, key) for at in range(layer[edge.caller] + 1, layer[edge.callee])),
            ]
            for key, edge in edges.items()
            if layer[edge.caller] < layer[edge.callee]
        }
        self.size = {(at, name): _SLOT * max(len(self.slots[name]), 1) for name, at in layer.items()}
        self.size |= {place: _LANE for route in self.routes.values() for place in route[1:]}
        self.middle: dict[Place, float] = {}
        self.depth = max(layer.values()) + 1
        for at in range(self.depth):
            row = sorted((place for place in self.size if place[0] == at), key=self._pull)
            left = -(sum(self.size[place] + _GAP for place in row) - _GAP) / 2
            for place in row:
                self.middle[place], left = left + self.size[place] / 2, left + self.size[place] + _GAP
        for own in self.slots.values():
            own.sort(
                key=lambda key: self.middle[self.routes[key][-1]] if key in self.routes else float("inf")
            )
        self.width = 2 * max(abs(self.middle[place]) + size / 2 for place, size in self.size.items()) + _GAP

    def _pull(self, place: Place) -> float:
        """Where its edges come from, in the layer above."""
        keys = self.slots[place[1]] if self.size[place] > _LANE else [place[1]]
        sources = [one for key in keys for one in self.routes.get(key, ()) if one[0] == place[0] - 1]
        return mean([self.middle[one] for one in sources] or [0.0])


def _text(x: float, y: float, words: str, style: str = "", letters: int = _LETTERS + 4) -> str:
    words = printable(words)
    short = words if len(words) <= letters else f"{words[: letters - 1]}…"
    return f'<text x="{x:g}" y="{y:g}" {style}><title>{html.escape(words)}</title>{html.escape(short)}</text>'


def _edge(layout: _Layout, key: str, edge: Edge, x: float, top: float) -> Iterator[str]:
    """`top` is that of its callee's box."""
    lost = (edge.timeouts + edge.failures) / edge.attempts
    colour = _TROUBLED if lost >= 0.01 else _CALM
    stroke = f'fill="none" stroke="{colour}" stroke-width="{1.2 + 4 * min(lost, 0.5):.1f}"'
    stroke += ' stroke-dasharray="5 4"' * bool(edge.optional)
    timeout = "timeout unknown" if edge.timeout is None else show_duration(edge.timeout)
    counts = ((edge.timeouts, "timed out"), (edge.failures, "failed"))
    trouble = next((f"{count:,} {verb}" for count, verb in sorted(counts, reverse=True) if count), None)
    if route := layout.routes.get(key):
        here, y = layout.middle[route[0]], route[0][0] * _LAYER + _BOX
        path = f"M{here:g} {y}"
        for there in (*(layout.middle[place] for place in route[1:]), None):
            to = x if there is None else there
            path += f"C{here:g} {y + _BEND / 2} {to:g} {y + _BEND / 2} {to:g} {y + _BEND}"
            here, y = to, y + _LAYER
            path += f"V{y}" * (there is not None)
        yield f'<path d="{path}" {stroke}/>'
    else:
        yield _text(x, top - _ARROW - _LABEL - 2, f"from {edge.caller}", f'fill="{colour}"')
    yield _text(x, top - _ARROW - 20, f"{timeout} x {edge.most_attempts}", f'fill="{_INK}"')
    yield _text(x, top - _ARROW - 5, trouble or plural(edge.calls, "call"), f'fill="{colour}"')
    yield f'<path d="M{x - 5:g} {top - 10:g}h10l-5 10z" fill="{colour}"/>'


def svg(diagram: Diagram) -> str:
    layout, parts = _Layout(diagram.edges), list[str]()
    for name, at in layout.layer.items():
        x, size, top = layout.middle[at, name], layout.size[at, name], at * _LAYER
        for slot, key in enumerate(layout.slots[name]):
            parts += _edge(layout, key, diagram.edges[key], x - size / 2 + (slot + 0.5) * _SLOT, top)
        own, storm = diagram.services[name], name == diagram.storm_starts
        about = plural(own.replicas, "replica") * (own.replicas > 1)
        if own.workers:
            about = f"{plural(own.replicas * own.workers, 'worker')}, {show_percent(own.busy or 0.0)} busy"
        fill, line = ("#fbe3d4", _TROUBLED) if storm else ("#eef4fa", "#2a6fa8")
        parts += [
            f'<rect x="{x - size / 2:g}" y="{top}" width="{size}" height="{_BOX}" rx="6" fill="{fill}" '
            f'stroke="{line}"/>',
            _text(x, top + (19 if about else 27), name, 'font-weight="600"', _LETTERS * size // _SLOT),
            _text(x, top + 36, about, f'fill="{_CALM}"'),
        ]
    above = 2 + (_LAYER - _BOX) * any(layout.slots[name] for name, at in layout.layer.items() if at == 0)
    width, height = layout.width, (layout.depth - 1) * _LAYER + _BOX + above + 2
    return (
        f'<svg viewBox="{-width / 2:g} {-above} {width:g} {height}" role="img" aria-label="The call graph" '
        f'style="display:block;margin:auto;max-width:{width:g}px;min-width:{0.7 * width:.0f}px" '
        f'font-size="12" text-anchor="middle" fill="{_INK}">{"".join(parts)}</svg>'
    )
