"""Writes the advice of `tune` as the settings of a proxy or a client. `config.with_config` is the way in."""

from analyzer.common.tools import own_tool

_NAMES = {
    "nginx": ("proxy_read_timeout", "proxy_next_upstream_tries", 0),
    "haproxy": ("timeout server", "retries", 1),
    "envoy": ("per_try_timeout", "num_retries", 1),
}


def own_names(source_format: str | None) -> tuple[str, str, int]:
    """What the log's own tool calls the timeout of an attempt and their count, and how many attempts that
    count leaves out."""
    return _NAMES.get(own_tool(source_format) or "", ("Timeout", "Attempts", 0))
