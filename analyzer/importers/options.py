"""How to read inputs that are not yet traces."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from analyzer.support.errors import InputError

LOOKS_SAMPLED = "it looks like a sample"
"""The start of the warning that --sample-rate answers."""
LARGEST_WEIGHT = 1e9
"""A sample keeps at least one request in so many."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Choices for captures and tables. Each is the command-line flag of the same name."""

    flows: tuple[str, ...] = ()
    """Captures: keep the flows whose name matches one of these patterns."""
    group: Literal["flow", "host"] = "flow"
    """Captures: a node is one direction of a connection, or all that one host sends."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """Tables: our name for a column, to the table's name for it."""
    time_unit: str | None = None
    """Tables: the unit of times that are plain numbers."""
    encoding: str | None = None
    """Tables: the text encoding, where the file does not show it."""
    decimal: Literal[".", ","] | None = None
    """Tables: the decimal mark, where the file does not show it."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Tables: how to read 01/02/2024, where the file does not show it."""
    format: str | None = None
    """A log's tool (nginx, or `table` for none), or a capture's protocol. Without it, the content tells."""
    log_format: str | None = None
    """Logs: nginx's `log_format` or Apache's `LogFormat`, as one string."""
    join: bool = False
    """The files given, or those in an archive, are the rotated parts of one trace."""
    only: tuple[str, ...] = ()
    """Keep only the endpoints, or clients, of these names or globs."""
    exclude: tuple[str, ...] = ()
    """Leave out the endpoints, or clients, of these names or globs."""
    routes: tuple[str, ...] = ()
    """Routes whose ids are not recognised without help, such as `/users/{name}/orders`."""
    answered: tuple[str | int, ...] = ()
    """Statuses that count as an answer, such as 404, `4xx` or `NOT_FOUND`."""
    sample_rate: float | None = None
    """The share of requests or traces that was kept."""

    def __post_init__(self) -> None:
        for name in ("flows", "only", "exclude", "routes", "answered"):
            value = getattr(self, name)
            object.__setattr__(self, name, (value,) if isinstance(value, str | int) else tuple(value or ()))

    def flags(self) -> list[str]:
        """Return the flags that were given, of those that only some readers use."""
        defaults = ReadOptions(
            join=self.join, only=self.only, exclude=self.exclude, sample_rate=self.sample_rate
        )
        given = (name for name, value in vars(self).items() if value not in (getattr(defaults, name), None))
        return [f"--{name.replace('_', '-').removesuffix('s')}" for name in given]

    def check_for_stored_trace(self, source: str) -> None:
        """Refuse the flags that need what a stored trace no longer has."""
        if self.routes or self.answered:
            cause = (
                "a stored trace keeps neither paths nor statuses; pass this flag when the log is converted"
            )
            raise InputError(source, cause, "--route" if self.routes else "--answered")
