"""The callers and the server that were fitted to a log of requests, and the derivatives of that fit."""

from collections.abc import Callable, Iterator, Mapping

from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Heading, Paragraph
from analyzer.report.requests.phrases import by_name, noun_of
from analyzer.results.advice import Setting
from analyzer.results.analysis import Analysis
from analyzer.results.requests import Clients, Requests, Server
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_percent

_STEP, _MOST_NAMED = 0.1, 4
_NO_WAIT = 0.005
"""Seconds that any retry takes."""
_RETRIES = {(True, False): "timeouts", (False, True): "errors"}
_COLUMNS: dict[str, Callable[[Setting], str | None]] = {
    "Timeout": lambda own: "unknown" if own.timeout is None else show_duration(own.timeout),
    "Attempts": lambda own: f"{own.attempts}{' or more' * (not own.attempts_known)}",
    "Retries\nonly": lambda own: _RETRIES.get((own.retry_timeouts, own.retry_errors)),
    "First\nwait": lambda own: show_duration(own.retry_wait) if (own.retry_wait or 0) > _NO_WAIT else None,
    "Deadline": lambda own: show_duration(own.deadline) if own.deadline else None,
    "Hedge\nafter": lambda own: show_duration(own.hedge) if own.hedge else None,
    "Breaker\nafter": lambda own: f"{own.breaker} in a row" if own.breaker else None,
}


def today_blocks(settings: Mapping[str, Setting], noun: str, top: int) -> Iterator[Block]:
    """A column that is empty for all is left out."""
    shown = {header: cell for header, cell in _COLUMNS.items() if any(map(cell, settings.values()))}
    rows = {name: [cell(own) or "-" for cell in shown.values()] for name, own in settings.items()}
    yield Heading("Today's settings, as the log shows them")
    yield from by_name([noun, *shown], rows, top)


def system_blocks(analysis: Analysis, requests: Requests, top: int) -> Iterator[Block]:
    if requests.settings and requests.clients:
        seen = {name: requests.endpoints.get(name) or requests.per_node[name] for name in requests.settings}
        names = [name for name, own in seen.items() if not getattr(own, "aside", None)]
        settings = {
            name: requests.settings[name] for name in sorted(names, key=lambda name: -seen[name].count)
        }
        yield from today_blocks(settings, noun_of(requests, settings), top)
        texts = list(_callers(analysis.nodes, requests.clients))
        if any(own.timeout and not seen[name].timeouts for name, own in settings.items()):
            texts.append(
                "An endpoint that never timed out has the settings of its client's others, unless stated."
            )
        yield Paragraph(" ".join(texts), "aside")
    if requests.server:
        yield Heading("The server, as its callers see it")
        yield Paragraph(" ".join(_server(requests.server)))
    yield from _slopes(analysis, requests, top)


def _callers(names: tuple[str, ...], clients: Clients) -> Iterator[str]:
    loops = [
        f"{quoted(name, 24)} ({plural(users, 'user')}, who pause {show_duration(think)})"
        for name, users, think in zip(names, clients.users, clients.think, strict=True)
        if users
    ]
    if loops:
        whose = phrases.listing(loops) if len(loops) <= _MOST_NAMED else plural(len(loops), "client")
        yield f"Each user of {whose} waits for an answer before asking again."
    if len(loops) < len(names):
        yield f"{'Other' if loops else 'New'} requests keep coming, however slow the server is."
    waits = zip(clients.retry_wait, clients.retry_growth, clients.retry_jitter, strict=True)
    waited = [(growth or 1, jitter) for wait, growth, jitter in waits if (wait or 0) > _NO_WAIT]
    if (growth := max((growth for growth, _ in waited), default=1)) > 1:
        yield f"Each further wait is up to {growth:.2g} times as long."
    if any(jitter for _, jitter in waited):
        yield "Jitter makes some waits shorter."


def _server(server: Server) -> Iterator[str]:
    each, size = f" on {server.backends} back ends" * (server.backends > 1), server.workers or 0
    yield {
        "no_queue": f"Attempts{each} did not hold each other up.",
        "sliced": f"The attempts in flight share {plural(size, 'processor')}{each}.",
        "single_thread": f"One thread{' on each back end' * bool(each)} takes all attempts in turn, so they "
        "all wait when it pauses.",
        "workers": f"Attempts queue for {plural(size, 'worker')}{each}.",
    }[server.kind]
    yield (
        f"An attempt needs {show_duration(server.service)} of work on "
        f"average{', timeouts left out' * (server.kind == 'no_queue')}."
    )
    if server.queue is not None:
        yield f"The server holds {size + server.queue:,} at most, and rejects more."
    if server.queue_timeout:
        yield f"An attempt that has waited {show_duration(server.queue_timeout)} for a worker is refused."
    if server.rate_limit:
        yield f"A rate limit lets in {server.rate_limit:.3g} attempts a second."
    if server.replicas_change:
        yield "Back ends came or went, and replays keep those times."
    if server.cache_hits is not None:
        yield f"{show_percent(server.cache_hits)} of the answers are quick, as a cache's hits are."
    if server.cancels:
        yield "The server stops work as soon as its caller has left."
    elif server.drops_expired:
        yield "The server skips attempts that timed out in its queue."
    elif server.drops_expired is not None:
        yield "The server does the work even if its caller has left."
    if server.slow_again is not None:
        yield (
            "A slow request is slow again when retried."
            if server.slow_again > 0.5
            else "A slow attempt's retry is mostly quick."
        )
    if server.slow_spells:
        yield (
            f"It had {plural(server.slow_spells, 'slow spell')}, {show_duration(server.slow_seconds)} in all."
        )
    if server.locks:
        spells = plural(server.locks, "spell")
        yield f"In {spells}, some attempts stood still while others passed, as if they waited for a lock."


def _slopes(analysis: Analysis, requests: Requests, top: int) -> Iterator[Block]:
    ipa, heading = requests.ipa, Heading("What would a slightly longer timeout do?")
    if ipa is None or not requests.timeouts:
        return
    if ipa.fails and not any(ipa.timeouts):
        yield heading
        yield Paragraph(f"No derivative holds here, so go by the replays. {ipa.fails}")
        return
    timeouts = {name: own.timeout for name, own in (requests.settings or {}).items()}
    slopes = ipa.endpoints
    if not set(slopes) & set(timeouts):
        timeouts = dict(zip(analysis.nodes, analysis.parameters.timeout, strict=True))
        each = zip(ipa.success, ipa.attempts_per_request, ipa.timeouts, strict=True)
        slopes = dict(zip(analysis.nodes, each, strict=True))
    sizes = requests.count, requests.count, 1
    effects = {
        name: [_STEP * timeout * (slope or 0.0) * size for slope, size in zip(own, sizes, strict=True)]
        for name, own in slopes.items()
        if (timeout := timeouts.get(name)) and any(own)
    }
    rows = {
        name: [
            show_duration(_STEP * (timeouts[name] or 0.0), sign=True),
            *(
                "-" if slope is None else phrases.signed(count)
                for slope, count in zip(slopes[name], effects[name], strict=True)
            ),
        ]
        for name in sorted(effects, key=lambda name: -abs(effects[name][2]))
    }
    if rows:
        yield heading
        yield from by_name(
            [noun_of(requests, rows), "Timeout", "Answered", "Attempts", "Timeouts"], rows, top
        )
        yield Paragraph(
            "The changes are in the totals of the whole log. They are read from the log itself, by "
            "perturbation analysis (IPA), and hold for small steps away from a storm."
            + f" One with - does not hold. {ipa.fails}"
            * bool(ipa.fails),
            "aside",
        )
