"""The advice as nginx's directives.

nginx has one timeout for answers and for idle WebSockets, and a location inherits it from its server block.
So nothing goes into that block: a location that serves a WebSocket keeps the timeout that it has today.
"""

from collections.abc import Iterator, Sequence

from analyzer.deploy.rules import Rule, Syntax, as_lines, milliseconds


def _directives(rule: Rule, module: str = "proxy") -> Iterator[str]:
    if rule.timeout is not None:
        yield f"{module}_read_timeout {milliseconds(rule.timeout)}ms;"
    if rule.attempts is None:
        return
    causes = ["error"]
    if rule.retry_timeouts:
        causes.append("timeout")
    if rule.retries and (rule.unsafe_methods or module == "grpc"):
        causes.append("non_idempotent")
    yield f"{module}_next_upstream {' '.join(causes)};"
    if rule.retries:
        yield f"{module}_next_upstream_tries {rule.attempts};"


def _server(rule: Rule) -> str:
    return as_lines(_directives(rule))


def _location(rule: Rule, server: Rule | None = None) -> str:
    return as_lines(_directives(rule, "grpc" if rule.rpcs else "proxy"))


def _pitfalls(rules: Sequence[Rule]) -> Iterator[str]:
    yield "proxy_read_timeout is between two reads, so an answer that trickles can take longer."
    if (most := 1 + max(rule.retries for rule in rules)) > 1:
        yield f"Tries count the first, and each goes to another server: {most} tries need {most} servers."
    if any(rule.attempts == 1 for rule in rules):
        yield "With 'error' alone, nginx still turns to the next server when a connection fails."
    if any(rule.retry_errors for rule in rules):
        yield "The log shows retries of errors. If your proxy_next_upstream lists a status, keep it there."
    if any(rule.unsafe_methods for rule in rules):
        yield "non_idempotent keeps the retries that the log shows for a POST or PATCH."


SYNTAX = Syntax(
    server_place="In each location that passes ordinary requests to this service, in place of any directives "
    "of the same names. Do not put them in the server block, where WebSockets and streams would inherit them",
    server_lines=_server,
    endpoint_place="Where you already serve {names}, and nothing else",
    endpoint_lines=_location,
    edge_place="Where the nginx of {caller} passes requests to {callee}",
    edge_lines=_location,
    pitfalls=_pitfalls,
)
