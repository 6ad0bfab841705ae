"""The attempts within a line that only counts them, as a proxy's line for a request that it retried.

The line gives their total time. What a try may take comes from the whole log, and so an earlier try timed out
if there is room for that, and else it failed.
"""

import numpy as np
import polars as pl

from analyzer.importers.attempts.lengths import SHORTEST_TIMER, Lengths
from analyzer.trace.timers import find_piles

UNNAMED = -2
"""In place of the server of a try that the line does not name."""
_SLACK = 0.03
"""A timer may be off by this share."""
_CAP = 10
"""Before retry n Envoy waits by chance up to 2^(n-1) times its base, and at most this many times.
Its manual says 2^n - 1, but its source doubles, and so do recorded logs."""
_FEW = 4
_MOST_SERVERS = 64
_SILENT = 8
"""A server is silent if it answers nothing for so many of its mean gaps."""
_LATENCY, _TRIES = pl.col("latency"), pl.col("tries")


def rebuild(lines: pl.DataFrame, lengths: Lengths, backoff: float) -> tuple[pl.DataFrame, list[float]]:
    """A row for each attempt, and the timers that were found. `backoff` is the proxy's usual base.

    A line may have `before`, the time before its last try, and `stays`, if all went to one server.
    """
    absent = {"endpoint": pl.lit(-1, pl.Int32), "before": pl.lit(None, pl.Float64), "stays": pl.lit(False)}
    lines = lines.with_columns(**{name: blank for name, blank in absent.items() if name not in lines})
    rebuilt, timers = [], set()
    for (client,), own in lines.partition_by("client", as_dict=True).items():
        answers, timeouts = (
            each.filter(client=client) for each in (lengths.answers, lengths.others.filter("timed_out"))
        )
        own, base = _waits(own, backoff)
        usual = _timer(own, answers, timeouts, base)
        for (endpoint,), rows in own.partition_by("endpoint", as_dict=True).items():
            timer = usual
            if _FEW <= len(rows) < len(own):
                found = _timer(
                    rows, answers.filter(endpoint=endpoint), timeouts.filter(endpoint=endpoint), base
                )
                better = np.isfinite(found) and not _explained(rows, usual, base) >= _explained(
                    rows, found, base
                )
                timer = found if better or usual < found / 2 else usual
            rebuilt.append(_split(rows, timer, base))
            timers.add(timer)
    return pl.concat(rebuilt).sort("start", maintain_order=True), sorted(timers - {np.inf})


def _caps(retries: np.ndarray, base: float) -> np.ndarray:
    """The longest wait before each of these retries, which count from 1."""
    return base * np.minimum(2 ** np.minimum(retries, _CAP) // 2, _CAP)


def _most_waited(tries: np.ndarray, base: float) -> np.ndarray:
    return _caps(np.arange(tries.max(initial=1)), base).cumsum()[tries - 1]


def _waits(lines: pl.DataFrame, base: float) -> tuple[pl.DataFrame, float]:
    """The lines with `cut`, where a limit on the whole request ended the last try; and the waits' base.

    Lines whose tries all timed out differ by their waits alone. Those that such a limit ended do not differ.
    """
    cut = np.zeros(len(lines), bool)
    ended = lines.filter("timed_out")
    if base and len(ended) >= _FEW:
        tries = int(ended["tries"].mode().max())  # type: ignore[arg-type]
        low, middle, high = np.quantile(ended.filter(tries=tries)["latency"].to_numpy(), (0.25, 0.5, 0.75))
        spread = (high - low) / (0.45 * np.hypot.reduce(_caps(np.arange(tries), base)))
        if spread < 0.25:
            cut = lines["timed_out"].to_numpy() & (np.abs(lines["latency"].to_numpy() - middle) <= base / 4)
        elif spread > 2 and len(ended) >= 2 * _FEW:
            base = min(base * spread, middle / tries / 2)
    return lines.with_columns(cut=cut), base


def _timer(lines: pl.DataFrame, answers: pl.DataFrame, timeouts: pl.DataFrame, base: float) -> float:
    """What a try may take: the surest guess that explains about as many lines as any, or infinity."""
    total, tries, before = (lines[name].to_numpy() for name in ("latency", "tries", "before"))
    waited, full = _most_waited(tries, base) / 2, (lines["timed_out"] & ~lines["cut"]).to_numpy()
    known = ~np.isnan(before)
    quick, slow = np.quantile(answers["latency"].to_numpy(), (0.1, 0.99)) if len(answers) else (0.0, 0.0)
    seen = np.r_[timeouts["latency"].to_numpy(), (total - before)[full & known]]
    shares = ((total - waited) / tries)[full & ~known]
    mean = [float(shares.mean())] if len(shares) else []  # It is the more exact, unless the timers differ.
    guesses = [_piles(seen) or _quantile(seen, 0.5), mean, _quantile(shares, 0.5)]
    # Else the quickest of the answered lines show it, if most are too slow to be made of quick failures.
    each = (np.where(known, before, total - waited / 2 - quick) / (tries - 1))[~full]
    longer = each[each > max(slow, SHORTEST_TIMER)]
    if known.any():  # These lengths are exact, so timeouts stand out among any number of quick failures.
        guesses.append(_piles(longer) if len(longer) >= _FEW else _quantile(longer[longer > 2 * slow], 0))
    elif 2 * len(longer) > len(each):
        guesses.append(_quantile(longer, 0.1))
    scores = {guess: _explained(lines, guess, base) for some in guesses for guess in some if guess > 0}
    best = max(scores.values(), default=0)
    return next((guess for guess, score in scores.items() if score >= 0.8 * best > 0), np.inf)


def _piles(lengths: np.ndarray) -> list[float]:
    return [pile.length for pile in find_piles(lengths)]


def _quantile(values: np.ndarray, share: float) -> list[float]:
    return [float(np.quantile(values, share))] if len(values) else []


def _explained(lines: pl.DataFrame, timer: float, base: float) -> int:
    """How many lines are made of timeouts of this length, waits, and a last try that is no longer."""
    total, tries, before = (lines[name].to_numpy() for name in ("latency", "tries", "before"))
    full, known = (lines["timed_out"] & ~lines["cut"]).to_numpy(), ~np.isnan(before)
    timeouts = np.where(known, tries - 1, tries - 1 + full) * timer
    rest = np.where(known, before, total) - timeouts
    most = _most_waited(tries, base) + np.where(known | full, 0, timer)
    return int(
        np.count_nonzero((rest >= -_SLACK * timeouts) & (rest <= most + 2 * _SLACK * timeouts))
        * np.isfinite(timer)
    )


def _split(lines: pl.DataFrame, timer: float, base: float) -> pl.DataFrame:
    total, tries, before = (lines[name].to_numpy() for name in ("latency", "tries", "before"))
    full, known = (lines["timed_out"] & ~lines["cut"]).to_numpy(), ~np.isnan(before)
    last = np.where(known, total - before, np.where(full, np.minimum(timer, total), np.nan))
    last = np.where(full & ~known & np.isinf(timer), total / tries, last)
    room = total - np.nan_to_num(last)
    fired = np.minimum(room // ((1 - _SLACK) * timer), tries - 1)
    length = np.minimum(timer, room / np.maximum(fired, 1))
    rest, sharers = room - fired * length, tries - 1 - fired + np.isnan(last)

    line = np.repeat(np.arange(len(lines)), tries)
    first = tries.cumsum() - tries
    number = np.arange(len(line)) - first[line]
    # The draws follow from a line's own times, so that the order of the lines does not matter.
    chance = (
        pl.DataFrame([lines["start"].gather(line), pl.Series("number", number)]).hash_rows().to_numpy()
        / 2.0**64
    )
    waits = chance * _caps(number, base)
    drawn = np.add.reduceat(waits, first)
    waited = np.where(
        sharers > 0, np.maximum(np.minimum(drawn, 0.8 * rest), rest - np.maximum(sharers, 1) * timer), rest
    )
    even = (number > 0) / (tries - 1)[line]
    waits = waited[line] * np.divide(waits, drawn[line], out=even, where=drawn[line] > 0)
    share = (rest - waited) / np.maximum(sharers, 1)
    final, timed_out = number == tries[line] - 1, number < fired[line]
    took = np.where(
        final, np.where(np.isnan(last), share, last)[line], np.where(timed_out, length[line], share[line])
    )
    ends = (waits + took).cumsum()
    since = ends - took - (ends - took)[first][line]

    rows, earlier = lines[line], pl.Series(~final)
    since = np.rint(since * 1e9).astype(np.int64) if rows["start"].dtype.is_integer() else since.round(6)
    if "server" in rows:
        rows = rows.with_columns(rows["server"].set(earlier & ~rows["stays"], UNNAMED))
    rows = rows.with_columns(
        pl.when(~earlier).then(pl.col(name)).alias(name)
        for name in ("size", "doubt", "denied")
        if name in rows
    )
    return rows.drop("tries", "before", "stays", "cut").with_columns(
        start=rows["start"] + since,
        latency=took.round(9),
        timed_out=pl.Series(timed_out).zip_with(earlier, rows["timed_out"]),
        failed=pl.Series(~timed_out).zip_with(earlier, rows["failed"]),
        request_id=rows["line"].hash() | 1,
        attempt=(number + 1).astype(np.int16),
    )


def name_servers(window: pl.DataFrame) -> pl.DataFrame:
    """An unnamed try went to a server that answered nothing around its start. Where several were silent, the
    tries go to each in turn, but not to the one that the request ended at."""
    if "server" not in window or not (window["server"] == UNNAMED).any():
        return window
    servers, starts = window["server"].to_numpy(writable=True), window["start"].to_numpy()
    answered = ~(window["timed_out"] | window["failed"]).to_numpy()
    final = window.select(pl.col("server").max().over("line")).to_series().to_numpy()
    for own in window.select("client").with_row_index().group_by("client").agg("index")["index"]:
        rows = own.to_numpy()
        unnamed, known = rows[servers[rows] == UNNAMED], np.unique(servers[rows][servers[rows] >= 0])
        servers[unnamed] = -1
        if not 0 < len(known) <= _MOST_SERVERS:
            continue
        seen = (rows[servers[rows] == server] for server in known)
        silence = np.array([_silence(starts[each], answered[each], starts[unnamed]) for each in seen])
        widest = silence.max(axis=0)
        silent = silence >= np.minimum(widest, np.maximum(widest / 4, _SILENT))
        others = silent & (known[:, None] != final[unnamed])
        silent = np.where(others.any(axis=0), others, silent)
        turn = np.arange(len(unnamed)) % silent.sum(axis=0)
        servers[unnamed] = np.where(widest > 0, known[(silent.cumsum(axis=0) > turn).argmax(axis=0)], -1)
    return window.with_columns(server=servers)


def _silence(starts: np.ndarray, answered: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The gap between a server's answered attempts around each time, in its mean gaps. It is 0 before the
    server's first attempt and after its last."""
    marks = np.r_[starts[0], starts[answered], starts[-1]]
    gaps = np.r_[0, np.diff(marks), 0][marks.searchsorted(times)]
    return np.asarray(gaps * len(starts) / max(starts[-1] - starts[0], 1e-9))
