"""Writes the advice of `tune` as the settings of a proxy or a client. Each writer is imported when needed."""

from typing import TYPE_CHECKING, Literal, get_args

if TYPE_CHECKING:
    from analyzer.deploy.plan import Config, Plan

Tool = Literal["nginx", "haproxy", "envoy", "istio", "grpc"]
TOOLS: tuple[Tool, ...] = get_args(Tool)
_LOGS: dict[str, Tool] = {"ghz": "grpc", **{tool: tool for tool in TOOLS}}
"""By the first word of a log's format."""
_SETTINGS = {
    "nginx": "In nginx the timeout is proxy_read_timeout, and the attempts are proxy_next_upstream_tries.",
    "haproxy": "In HAProxy the timeout is 'timeout server', and 'retries' is the attempts less one.",
    "envoy": "In Envoy the timeout is per_try_timeout, and num_retries is the attempts less one. Istio calls "
    "them perTryTimeout and attempts.",
    "istio": "In Istio the timeout is retries.perTryTimeout, and retries.attempts is the attempts less one.",
    "grpc": "In gRPC's service config, timeout covers all attempts, which are retryPolicy.maxAttempts.",
}
_NAMES = {
    "nginx": ("proxy_read_timeout", "proxy_next_upstream_tries", 0),
    "haproxy": ("timeout server", "retries", 1),
    "envoy": ("per_try_timeout", "num_retries", 1),
    "istio": ("perTryTimeout", "attempts", 1),
}


def own_names(source_format: str | None) -> tuple[str, str, int]:
    """What the log's own tool calls the timeout of an attempt and their count, and how many that leaves
    out."""
    return _NAMES.get(own_tool(source_format) or "", ("Timeout", "Attempts", 0))


def own_tool(source_format: str | None) -> Tool | None:
    """The tool to set up, if the log is its own."""
    return _LOGS.get((source_format or "").partition(" ")[0].lower())


def own_settings(source_format: str | None) -> str | None:
    """What the log's own tool calls a timeout and attempts."""
    tool = own_tool(source_format)
    return tool and f"{_SETTINGS[tool]} tune --config {tool} prints them."


def write_config(tool: Tool, plan: "Plan") -> "Config":
    from analyzer.deploy import envoy, grpc, haproxy, nginx

    writers = {
        "nginx": nginx.write,
        "haproxy": haproxy.write,
        "envoy": envoy.write_envoy,
        "istio": envoy.write_istio,
        "grpc": grpc.write,
    }
    return writers[tool](plan)
