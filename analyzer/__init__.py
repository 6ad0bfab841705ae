"""What each sender's timeout does to goodput, what to change it to, and how far to trust that.

The names in `__all__`, and the fields of the results that they return, are the public API. Submodules are
not.
"""

from typing import TYPE_CHECKING, Any

from analyzer.support.errors import InputError
from analyzer.version import __version__

if TYPE_CHECKING:
    from analyzer.api import analyze, check, compare, convert, events, pool, simulate, tune, whatif
    from analyzer.api.results import Analysis, CheckReport, Comparison, Pooled, Tuning, WhatIf
    from analyzer.importers.options import ReadOptions
    from analyzer.support.parameters import Parameters

__all__ = [
    "Analysis",
    "CheckReport",
    "Comparison",
    "InputError",
    "Parameters",
    "Pooled",
    "ReadOptions",
    "Tuning",
    "WhatIf",
    "__version__",
    "analyze",
    "check",
    "compare",
    "convert",
    "events",
    "pool",
    "simulate",
    "tune",
    "whatif",
]


if not TYPE_CHECKING:  # A type checker would take any name as valid.

    def __getattr__(name: str) -> Any:
        """Import the API on first use. Defining its results takes 0.1 s, which --help should not wait for."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from analyzer import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
