"""The callers and the server that were fitted to a log of requests, and the derivatives of that fit."""

from collections.abc import Iterator, Mapping

from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Heading, Paragraph
from analyzer.report.requests.phrases import column_noun, table_by_name
from analyzer.results.advice import Setting
from analyzer.results.analysis import Analysis
from analyzer.results.requests import Clients, Requests, Server
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_frequency, show_length, show_percent

_STEP = 0.1
"""Derivatives are shown as the effect of a timeout that is longer by this share."""
_NO_WAIT = 0.005
"""Any retry takes this many seconds, so a shorter wait is none."""
_RETRIES_ONLY = {(True, False): "timeouts", (False, True): "errors"}


def _setting_cells(setting: Setting) -> dict[str, str | None]:
    """Return the cell under each header, or None where the setting is not in use."""
    return {
        "Timeout": "unknown" if setting.timeout is None else show_duration(setting.timeout),
        "Attempts": str(setting.attempts) if setting.attempts_known else f"{setting.attempts} or more",
        "Retries\nonly": _RETRIES_ONLY.get((setting.retry_timeouts, setting.retry_errors)),
        "Retry\nwait": show_duration(setting.retry_wait) if _waits(setting.retry_wait) else None,
        "Deadline": show_duration(setting.deadline) if setting.deadline else None,
        "Hedge\nafter": show_duration(setting.hedge) if setting.hedge else None,
        "Breaker\nafter": f"{setting.breaker} in a row" if setting.breaker else None,
    }


def _waits(retry_wait: float | None) -> bool:
    return (retry_wait or 0) > _NO_WAIT


def _settings_table(settings: Mapping[str, Setting], noun: str, top: int) -> Iterator[Block]:
    """Yield today's settings, without the columns that are empty."""
    cells = {name: _setting_cells(setting) for name, setting in settings.items()}
    headers = [
        header for header in next(iter(cells.values()), {}) if any(row[header] for row in cells.values())
    ]
    rows = {name: [row[header] or "-" for header in headers] for name, row in cells.items()}
    yield Heading("Today's settings, as the log shows them")
    yield from table_by_name([noun, *headers], rows, top)


def system_blocks(analysis: Analysis, requests: Requests, top: int) -> Iterator[Block]:
    if requests.settings and requests.clients:
        counts = {name: requests.endpoints.get(name) or requests.per_node[name] for name in requests.settings}
        names = [name for name, part in counts.items() if not getattr(part, "aside", None)]
        names.sort(key=lambda name: -counts[name].count)
        settings = {name: requests.settings[name] for name in names}
        yield from _settings_table(settings, column_noun(requests, settings), top)
        texts = list(_callers(analysis.nodes, requests.clients))
        if any(setting.timeout and not counts[name].timeouts for name, setting in settings.items()):
            texts.append(
                "An endpoint that never timed out is given the settings of its client's other endpoints, "
                "unless you state them."
            )
        yield Paragraph(" ".join(texts), "aside")
    if requests.server:
        yield Heading("The server, as its callers see it")
        yield Paragraph(" ".join(_server(requests.server)))
    yield from _slopes(analysis, requests, top)


def _callers(names: tuple[str, ...], clients: Clients) -> Iterator[str]:
    closed_loops = [
        f"{quoted(name, 24)} ({plural(users, 'user')}, who pause {show_duration(think)})"
        for name, users, think in zip(names, clients.users, clients.think, strict=True)
        if users
    ]
    if closed_loops:
        whose = (
            phrases.listing(closed_loops)
            if len(closed_loops) <= phrases.MOST_NAMED
            else plural(len(closed_loops), "client")
        )
        yield f"Each user of {whose} waits for an answer before asking again."
    if len(closed_loops) < len(names):
        yield f"{'Other' if closed_loops else 'New'} requests keep coming, however slow the server is."
    waits = zip(clients.retry_wait, clients.retry_growth, clients.retry_jitter, strict=True)
    waited = [(growth or 1, jitter) for wait, growth, jitter in waits if _waits(wait)]
    if (growth := max((growth for growth, _ in waited), default=1)) > 1:
        yield f"Each further wait is up to {growth:.2g} times as long."
    if any(jitter for _, jitter in waited):
        yield "Jitter makes some waits shorter."


def _server(server: Server) -> Iterator[str]:
    where = f" on {server.backends} back ends" if server.backends > 1 else ""
    size = server.workers or 0
    yield {
        "no_queue": f"Attempts{where} did not hold each other up.",
        "sliced": f"The attempts in flight share {plural(size, 'processor')}{where}.",
        "single_thread": f"One thread{' on each back end' if where else ''} takes all attempts in turn, so "
        "they all wait when it pauses.",
        "workers": f"Attempts queue for {plural(size, 'worker')}{where}.",
    }[server.kind]
    proviso = ", not counting those that timed out" if server.kind == "no_queue" else ""
    yield f"An attempt needs {show_duration(server.service)} of work on average{proviso}."
    if server.queue is not None:
        yield f"The server holds {size + server.queue:,} at most, and rejects more."
    if server.queue_timeout:
        yield f"An attempt that has waited {show_duration(server.queue_timeout)} for a worker is refused."
    if server.rate_limit:
        yield f"A rate limit lets in {show_frequency(server.rate_limit, 'attempts')}."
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
            f"It had {plural(server.slow_spells, 'slow spell')}, {show_length(server.slow_seconds)} in all."
        )
    if server.locks:
        periods = plural(server.locks, "period")
        yield f"In {periods}, some attempts stood still while others passed, as if they waited for a lock."


def _slopes(analysis: Analysis, requests: Requests, top: int) -> Iterator[Block]:
    ipa = requests.ipa
    if ipa is None or not requests.timeouts:
        return
    heading = Heading("What would a slightly longer timeout do?")
    if ipa.fails and not any(ipa.timeouts):
        yield heading
        yield Paragraph(f"No derivative holds here, so go by the replays. {ipa.fails}")
        return
    # Each name has three derivatives: of the share answered, of attempts per request, and of timeouts.
    timeouts = {name: setting.timeout for name, setting in (requests.settings or {}).items()}
    derivatives = ipa.endpoints
    if not set(derivatives) & set(timeouts):
        timeouts = dict(zip(analysis.nodes, analysis.parameters.timeout, strict=True))
        by_client = zip(ipa.success, ipa.attempts_per_request, ipa.timeouts, strict=True)
        derivatives = dict(zip(analysis.nodes, by_client, strict=True))
    steps = {name: _STEP * timeout for name, timeout in timeouts.items() if timeout}
    names = [name for name in derivatives if name in steps and any(derivatives[name])]
    names.sort(key=lambda name: -abs(steps[name] * (derivatives[name][2] or 0.0)))
    to_counts = (requests.count, requests.count, 1)
    rows = {}
    for name in names:
        effects = (
            "-" if derivative is None else phrases.signed(steps[name] * derivative * factor)
            for derivative, factor in zip(derivatives[name], to_counts, strict=True)
        )
        rows[name] = [show_duration(steps[name], sign=True), *effects]
    if rows:
        headers = [column_noun(requests, rows), "Timeout", "Answered", "Attempts", "Timeouts"]
        text = (
            "Each row shows how the totals of the whole log would change. It is computed from the log "
            "itself, by perturbation analysis (IPA), and holds for small changes that start no storm."
        )
        yield heading
        yield from table_by_name(headers, rows, top)
        yield Paragraph(
            f"{text} A - marks one that does not hold. {ipa.fails}" if ipa.fails else text, "aside"
        )
