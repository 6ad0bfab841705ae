"""The result of `check`."""

from dataclasses import dataclass, field

from analyzer.results.base import Report


@dataclass(frozen=True)
class Check:
    """One limit of one rule, on one trace."""

    rule: str
    subject: str
    """The trace, or the scenario and its seed."""
    limit: str
    """The key in the rules file."""
    passed: bool
    message: str
    _seconds: float = field(default=0.0, repr=False, compare=False)
    """An equal share of the rule's time on this subject. The JSON leaves it out, to be reproducible."""


@dataclass(frozen=True)
class CheckReport(Report):
    file: str
    passed: bool
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]
