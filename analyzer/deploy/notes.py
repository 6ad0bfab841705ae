"""The comments of a config: what it is predicted to do, and what it leaves out."""

from collections.abc import Iterator, Mapping

from analyzer.common.tools import Abilities
from analyzer.deploy.rules import as_text, seconds
from analyzer.results import end_to_end
from analyzer.results.advice import ServerWide
from analyzer.results.prediction import Tuning
from analyzer.results.requests import RequestsOutcome
from analyzer.support.units import show_duration, show_percent

_IN_THE_SERVICE = dict.fromkeys(("cancel", "workers"), "that is set in the service")


def heading(tuning: Tuning, deadline: float | None) -> str:
    """Return what the log shows, and the verdict with its reasons. `deadline` is the user's, if any."""
    observed = end_to_end.of_outcome(tuning.observed)
    assert observed is not None
    answered = (observed.within_deadline if deadline else None) or observed.success
    sentences = (
        f"From ipa-analyzer. In the log {answered.value:.1%} of the requests were {_answered(deadline)}.",
        f"Verdict: {tuning.verdict.level}.",
        *tuning.verdict.reasons,
    )
    return " ".join(sentences)


def prediction(predicted: RequestsOutcome | ServerWide, deadline: float | None) -> str:
    """Return a prediction in words, to follow "expect"."""
    answered = (predicted.within_deadline if deadline else None) or predicted.success
    storm = f" The chance of a retry storm is {show_percent(predicted.storm)}." if predicted.storm else ""
    return (
        f"{answered.value:.1%} ({answered.low:.1%} to {answered.high:.1%}) {_answered(deadline)}, and a "
        f"p99 of {show_duration(predicted.p99.value)}.{storm}"
    )


def _answered(deadline: float | None) -> str:
    return f"answered within {show_duration(deadline)}" if deadline else "answered"


def second_layer(tool: Abilities) -> str:
    """Return the warning for advice that was not made from the tool's own log."""
    if not tool.is_proxy:
        return "These replace the timeouts and retries that the log shows, so drop the callers' own retries."
    return (
        f"This log is not {tool.title}'s, and the advice replaces the timeouts and retries that it shows. In "
        f"{tool.title} it would add a second layer of retries. So turn the callers' own retries off, and let "
        "them wait for all tries. Or leave the proxy alone, and give the callers the advice of plain tune."
    )


def left_alone(tuning: Tuning) -> Iterator[str]:
    """Yield notes on today's settings that the prediction assumes, and the config does not set."""
    advised = {name: advice.advised for name, advice in (tuning.advice or {}).items()}
    for field, what in (("hedge", "a hedge"), ("breaker", "a circuit breaker")):
        if names := [as_text(name) for name, setting in advised.items() if getattr(setting, field)]:
            yield f"The prediction counts on {what} as in the log, which is not set here: {', '.join(names)}."
    if names := [as_text(name) for name, setting in advised.items() if not setting.attempts_known]:
        yield f"The log does not show the limit on attempts of these, so keep yours: {', '.join(names)}."


def options(tuning: Tuning, ways: Mapping[str, str]) -> Iterator[str]:
    """Yield notes on further changes that would help, if the tool or the service can make them.

    `ways` says how the tool sets each kind.
    """
    for option in tuning.options:
        values = option.value if isinstance(option.value, dict) else {option.name or "": option.value}
        for name, value in values.items():
            whose = f" for {as_text(name)}" if name else ""
            what = {
                "budget": f"a retry budget of {100 * value:g}%",
                "retry": f"one more attempt, within a retry budget of {100 * value:g}%",
                "hedge": f"a hedge after {show_duration(value)}",
                "cancel": "stopping work whose caller has left",
                "workers": f"{value:g} workers",
            }[option.kind]
            kind = "budget" if option.kind == "retry" else option.kind
            if way := ways.get(kind) or _IN_THE_SERVICE.get(kind):
                way = way.format(percent=f"{100 * value:g}", share=f"{value:g}", seconds=seconds(value))
                yield f"An option that is not applied here is {what}{whose}: {way}."
