"""From the result of `tune` to a tool's settings."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from analyzer.common.model import refuse_unless_requests
from analyzer.deploy import TOOLS, Tool, own_tool, write_config
from analyzer.deploy.plan import Option, Plan, Rule, as_text
from analyzer.results import end_to_end
from analyzer.results.advice import Advised, Setting
from analyzer.results.prediction import Tuning
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import show_duration

_ROOM = 2


def tool_for(file: str, asked: Tool | None, source_format: str | None) -> Tool | None:
    if asked not in (None, *TOOLS):
        raise InputError(file, f"{quoted(asked)} is none of {', '.join(TOOLS)}", "--config")
    return asked or own_tool(source_format)


def with_config(tuning: Tuning, tool: Tool | None, asked: bool, deadline: float | None) -> Tuning:
    """Without a prediction there is no advice to write. `deadline` is the one that the user stated."""
    if tuning.model in ("flow", "tcp"):
        refuse_unless_requests(tuning.file, config=tool if asked else None)
    if tool is None or not tuning.advice or tuning.predicted is None:
        return tuning
    rules = [_rule(name, advised.advised, deadline) for name, advised in tuning.advice.items()]
    spared = _spared(tuning, rules)
    notes = [*_kept(tuning.advice), *_about_spared(spared)]
    config = write_config(
        tool, Plan([*rules, *spared], [*_options(tuning)], _promise(tuning, deadline), notes)
    )
    return replace(tuning, config=config.text, config_tool=tool, config_notes=config.notes)


def _rule(name: str, new: Setting, deadline: float | None) -> Rule:
    """An answer after the deadline does not count, so a tool that can stop there does."""
    return Rule(
        name,
        new.timeout,
        new.attempts,
        retry_timeouts=new.retry_timeouts,
        retry_errors=new.retry_errors,
        retry_wait=new.retry_wait,
        deadline=min(filter(None, (new.deadline, deadline)), default=None),
    )


def _spared(tuning: Tuning, rules: list[Rule]) -> list[Rule]:
    """Long polls and streams get no advice, and must not fall under the timeout of all other requests."""
    shortest = min((rule.timeout for rule in rules if rule.timeout), default=math.inf)
    needs = {name: _ROOM * p99 for name, p99 in tuning._aside.items()}
    return [Rule(name, math.ceil(need), 1) for name, need in needs.items() if need > shortest]


def _about_spared(spared: list[Rule]) -> Iterator[str]:
    if spared:
        yield (
            f"Long polls and streams get no advice. So as not to be cut short they have {_ROOM} times their "
            f"p99 here, in place of which you should put your own: {', '.join(map(str, spared))}."
        )


def _kept(advice: Mapping[str, Advised]) -> Iterator[str]:
    for field, what in (("hedge", "a hedge"), ("breaker", "a circuit breaker")):
        if names := [as_text(name) for name, advised in advice.items() if getattr(advised.advised, field)]:
            yield f"The prediction counts on {what} as in the log, which is not set here: {', '.join(names)}."
    if names := [as_text(name) for name, advised in advice.items() if not advised.advised.attempts_known]:
        yield f"The log does not show the most attempts of these, so keep your own: {', '.join(names)}."


def _options(tuning: Tuning) -> Iterator[Option]:
    for option in tuning.options:
        values = option.value.items() if isinstance(option.value, dict) else [(option.name, option.value)]
        yield from (Option(option.kind, name, value) for name, value in values)


def _promise(tuning: Tuning, deadline: float | None) -> str:
    assert tuning.predicted
    assert tuning.advice
    before, after = map(end_to_end.of_outcome, (tuning.observed, tuning.predicted))
    assert before
    assert after
    was, will = ((side.within_deadline if deadline else None) or side.success for side in (before, after))
    within = f" within {show_duration(deadline)}" if deadline else ""
    same = all(advised.kept for advised in tuning.advice.values())
    return (
        f"From ipa-analyzer. In the log {was.value:.1%} of the requests were answered{within}. With these "
        f"settings{', which are those of today,' * same} it predicts {will.value:.1%} ({will.low:.1%} to "
        f"{will.high:.1%}), and a p99 of {show_duration(after.p99.value)}. Verdict: {tuning.verdict.level}."
    )
