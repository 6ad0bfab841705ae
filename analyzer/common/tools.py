"""The proxies and clients that advice can be written for, and what each of them is able to do.

The search for advice keeps within these abilities, so a prediction is for what the config really does.
"""

import re
from dataclasses import dataclass
from typing import Literal, get_args

Tool = Literal["nginx", "haproxy", "envoy", "istio", "grpc"]
TOOLS: tuple[Tool, ...] = get_args(Tool)

_LOGS: dict[str, Tool] = {"nginx": "nginx", "haproxy": "haproxy", "envoy": "envoy", "ghz": "grpc"}
"""The tool that wrote a log, by the first word of the log's format."""
_RPC = re.compile(r"(?:(?:POST )?/(?=\w+\.))?((?:\w+\.)*[A-Z]\w*)[/.]([A-Za-z]\w*)", re.A)
_METHOD = re.compile(r"([A-Z]{3,10}) (/.*)", re.S)


@dataclass(frozen=True, kw_only=True)
class Abilities:
    title: str
    is_proxy: bool = True
    retries_timeouts: bool = True
    retries_errors: bool = True
    """Whether it is safe to make it retry an answer that is an error."""
    retry_wait: float = 0.0
    """Its default wait before a first retry, or 0 if it cannot wait."""
    jitter: float = 0.0
    """The share of a wait that jitter may take off it."""
    most_attempts: int = 100
    most_retrying: int | None = None
    """How many requests it retries at once, by default."""
    one_try_per_server: bool = False
    timeout_ejects_server: bool = False
    """Whether, by default, one timeout takes a server out of use."""
    settings_by_method: bool = True
    """Whether two methods of one path can have different settings."""
    attempts_by_endpoint: bool = True
    spares_posts: bool = True
    """Whether retries for a whole server can leave out the methods that must not be sent twice."""
    picks_rpcs: bool = False
    """Whether those retries can include single gRPC methods, although every gRPC call is a POST."""


WAIT_GROWTH = 2.0
"""The factor from one wait to the next, in the tools that wait between attempts."""
LONGEST_OVER_FIRST_WAIT = 10.0
"""Their waits stop growing at this many times the first."""
ABILITIES: dict[Tool, Abilities] = {
    "nginx": Abilities(
        title="nginx",
        retries_errors=False,  # Each status that it retries also counts towards max_fails.
        one_try_per_server=True,
        timeout_ejects_server=True,
        settings_by_method=False,
    ),
    "haproxy": Abilities(title="HAProxy", attempts_by_endpoint=False),
    "envoy": Abilities(title="Envoy", retry_wait=0.025, jitter=1.0, most_retrying=3, picks_rpcs=True),
    "istio": Abilities(title="Istio", retry_wait=0.025, jitter=1.0, spares_posts=False),
    "grpc": Abilities(
        title="gRPC", is_proxy=False, retries_timeouts=False, retry_wait=0.025, jitter=0.2, most_attempts=5
    ),
}


def tool_of_log(source_format: str | None) -> Tool | None:
    """Return the tool that wrote a log of this format, if advice can be written for it."""
    return _LOGS.get((source_format or "").partition(" ")[0].lower())


def wrote(tool: Tool, source_format: str | None) -> bool:
    """Whether the log is the tool's own, and so shows the tool's settings. Istio logs as Envoy does."""
    return tool_of_log(source_format) == ("envoy" if tool == "istio" else tool)


def rpc_of(endpoint: str) -> tuple[str, str] | None:
    """Return the service and the method, if the endpoint is named as a gRPC call is."""
    match = _RPC.fullmatch(endpoint)
    return (match[1], match[2]) if match else None


def method_and_path(endpoint: str) -> tuple[str | None, str]:
    """Return the two parts of `GET /orders`. Any other name comes back whole, with no method."""
    match = _METHOD.fullmatch(endpoint)
    return (match[1], match[2]) if match else (None, endpoint)
