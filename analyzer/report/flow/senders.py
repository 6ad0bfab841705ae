"""What real senders were found to do, in words."""

from collections.abc import Iterator

from analyzer.report.common import phrases
from analyzer.report.common.nodes import ShownNodes
from analyzer.results.analysis import Collapse, ParameterValues, Sender
from analyzer.support.units import plural, show_duration, show_percent

_MOST_POLICIES = 3
_TIMEOUTS = {
    "fixed": "its timer",
    "random": "the shortest first timer, and each is drawn from 1 to {factor:.3g} times that",
    "adaptive": "the minimum of a timer that follows the round trips",
    "added": "the least that its timer adds to the smoothed round trip",
}


def window_cell(sender: Sender) -> str:
    return f"{sender.window:,.0f}" if sender.control == "fixed" else sender.control


def describe_senders(values: ParameterValues, roster: ShownNodes) -> Iterator[str]:
    """Yield a few sentences for each policy that the shown nodes have."""
    senders = values.senders or ()
    policies = dict[str, list[int]]()
    for node in roster.shown:
        text = " ".join([*_control(senders[node]), *_timer(senders[node], values.timeout_name)])
        policies.setdefault(text, []).append(node)
    for text, nodes in list(policies.items())[:_MOST_POLICIES]:
        names = phrases.listing([roster.label(node) for node in nodes])
        subject = names if len(nodes) == 1 else f"Each of {names}"
        yield f"{'A node' if len(policies) == 1 else subject} {text}"
    if len(policies) > _MOST_POLICIES:
        yield "--json has the settings of the others."


def collapse_sentence(collapse: Collapse) -> str:
    start = show_duration(collapse.start)
    when = f"from {start} on" if collapse.lasting else f"from {start} to {show_duration(collapse.end)}"
    ending = ", and did not recover" if collapse.lasting else ""
    return f"The link collapsed {when}{ending}: resends kept it so full that most messages timed out."


def _control(sender: Sender) -> Iterator[str]:
    counted = ", counted from its oldest unanswered message" if sender.from_oldest else ""
    if sender.control == "none":
        yield "has no window, and sends each message as it arrives."
    elif sender.control == "fixed":
        yield f"keeps a fixed window of messages in flight{counted}."
    else:
        per_answer = (
            f", and {sender.growth_per_answer:.2g} for each answer" if sender.growth_per_answer else ""
        )
        limit = f", up to {sender.window:,.0f}" if sender.window else ""
        yield f"has a window that gains {sender.growth:.2g} in each round trip{per_answer}{limit}{counted}."
        left = f"{show_percent(sender.cut)} of its size" if sender.cut else "one message"
        has_slow_start = (sender.slow_start or 0) > (sender.cut or 0)
        again = (
            f", and slow start takes it back to {show_percent(sender.slow_start)}" if has_slow_start else ""
        )
        yield f"A timeout cuts it to {left}{again}."
    if sender.fast_resend:
        yield f"It resends a lost packet after {plural(sender.fast_resend, 'later answer')}."


def _timer(sender: Sender, name: str | None) -> Iterator[str]:
    meaning = _TIMEOUTS[sender.timer].format(factor=sender.random_factor)
    yield f"Its timeout{f' ({name})' if name and name != 'timeout' else ''} is {meaning}."
    if sender.resends != 0:
        longer = (
            f", with a timer {sender.timer_backoff:.2g} times as long" if sender.timer_backoff != 1 else ""
        )
        yield f"A message that times out is sent again at once{longer}."
    if not sender.late_answer_counts:
        yield "A late answer is ignored."
