"""The notes of a comparison: what was assumed, and how else the two logs differ."""

import math
from collections.abc import Iterator, Mapping

from analyzer.results.base import Interval
from analyzer.results.comparison import Difference, NewSetting, Side
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration

_OTHER_MIX = 0.1
"""The mix of requests differs if, beyond chance, this share of them went to other names."""
_OTHER_LENGTH = 2.0
"""The lengths differ if one log is this many times as long as the other."""
_MOST_NAMED = 4


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(quoted(name) for name in names[:_MOST_NAMED]) + more


def on_settings(settings: Mapping[str, NewSetting], are_shown: bool) -> Iterator[str]:
    """Yield notes on the settings that had to be guessed. `are_shown` says if the later log shows any."""
    if names := [name for name, new in settings.items() if new.source == "at least"]:
        yield (
            f"No timeout of {_listed(names)} fired after the change, so the log shows only that it is longer "
            "than the slowest answer. The predicted ranges cover timeouts from that time to twice as long. "
            "State the real ones with --set."
        )
    if settings and not are_shown:
        yield "The later log shows no settings, so they count as unchanged. --set and --attempts state them."
    elif names := [name for name, new in settings.items() if new.source == "before" and new.timeout]:
        yield f"The later log does not show the timeout of {_listed(names)}, so it is taken to be as before."


def on_demand(before: Side, after: Side, differences: Mapping[str, Difference]) -> Iterator[str]:
    """Yield notes on how the traffic of the two logs differs."""
    counts = [
        (row.before.count if row.before else 0, row.after.count if row.after else 0)
        for row in differences.values()
        if row.kind != "edge"
    ]
    if before.count and after.count:
        moved = sum(abs(old / before.count - new / after.count) for old, new in counts) / 2
        by_chance = math.sqrt(len(counts) / min(before.count, after.count))
        if moved > _OTHER_MIX + by_chance:
            yield f"The mix of requests differs, by {moved:.0%}. The prediction is for the earlier mix."
    if max(before.duration, after.duration) > _OTHER_LENGTH * min(before.duration, after.duration):
        yield (
            f"The logs span {show_duration(before.duration)} and {show_duration(after.duration)}. The ranges "
            "are for a run as long as the earlier one."
        )
    if before.incidents != after.incidents:
        yield (
            f"The earlier log has {plural(before.incidents, 'incident')}, and the later one has "
            f"{after.incidents or 'none'}. The prediction assumes the slow spells and bursts of the earlier "
            "log, which the later run may not have had."
        )


def on_noise(total: Difference, rerun: Interval | None) -> Iterator[str]:
    """Yield notes on how noise was judged. `rerun` is the share answered with nothing changed."""
    if rerun is None:
        yield "Without a prediction, noise is judged by a rule of thumb for losses that come in bursts."
        return
    assert total.after is not None
    could_be_rerun = rerun.low <= (total.after.success or 0) <= rerun.high
    if could_be_rerun and total.success != "noise" and total.failures != "worse":
        yield "The earlier settings are close to a retry storm, where luck alone could make this difference."
