"""Writes the advice of `tune` as the settings of a proxy or a client. Start at `config.with_config`."""

from typing import NamedTuple

from analyzer.common.tools import tool_of_log


class SettingNames(NamedTuple):
    """What a tool calls the timeout of an attempt, and their count."""

    timeout: str = "Timeout"
    count_name: str = "Attempts"
    uncounted: int = 0
    """1 if the tool counts retries, and so leaves out the first attempt."""


_NAMES = {
    "nginx": SettingNames("proxy_read_timeout", "proxy_next_upstream_tries"),
    "haproxy": SettingNames("timeout server", "retries", uncounted=1),
    "envoy": SettingNames("per_try_timeout", "num_retries", uncounted=1),
}


def setting_names(source_format: str | None) -> SettingNames:
    """Return the names that the tool which wrote a log of this format uses, or else plain ones."""
    return _NAMES.get(tool_of_log(source_format) or "", SettingNames())
