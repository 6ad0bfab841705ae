"""From the result of `tune` to a tool's settings."""

from dataclasses import replace

from analyzer.common.model import refuse_unless_requests
from analyzer.deploy import TOOLS, Tool, own_tool, write_config
from analyzer.deploy.plan import Plan, Rule
from analyzer.results.prediction import Tuning
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import show_duration


def tool_for(file: str, asked: Tool | None, source_format: str | None) -> Tool | None:
    if asked not in (None, *TOOLS):
        raise InputError(file, f"{quoted(asked)} is none of {', '.join(TOOLS)}", "--config")
    return asked or own_tool(source_format)


def with_config(tuning: Tuning, tool: Tool | None, asked: bool) -> Tuning:
    """Without a prediction there is no advice to write."""
    if of_packets := tuning.model in ("flow", "tcp"):
        refuse_unless_requests(tuning.file, config=tool if asked else None)
    if tool is None or of_packets or tuning.predicted is None:
        return tuning
    config = write_config(tool, Plan(_rules(tuning), (), _promise(tuning)))
    return replace(tuning, config=config.text, config_tool=tool, config_notes=config.notes)


def _rules(tuning: Tuning) -> list[Rule]:
    assert tuning.attempts
    assert tuning.settings
    deadlines = tuning.settings.deadline or [None] * len(tuning.nodes)
    return [
        Rule(name, timeout, attempts, deadline=deadline)
        for name, timeout, attempts, deadline in zip(
            tuning.nodes, tuning.timeout, tuning.attempts, deadlines, strict=True
        )
    ]


def _promise(tuning: Tuning) -> str:
    assert tuning.predicted
    before, after = tuning.observed.requests, tuning.predicted.requests
    assert before
    assert after
    return (
        f"From ipa-analyzer. In the log {before.success.value:.1%} of the requests were answered. With these "
        f"settings it predicts {after.success.value:.1%} ({after.success.low:.1%} to "
        f"{after.success.high:.1%}), and a p99 of {show_duration(after.p99.value)}. "
        f"Verdict: {tuning.verdict.level}."
    )
