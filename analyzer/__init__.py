"""What each sender's timeout does to goodput, what to change it to, and how far to trust that.

The names in `__all__`, and the fields of the results that they return, are the public API. Submodules are
not.
"""

from analyzer.api import analyze, check, compare, convert, events, pool, simulate, tune, whatif
from analyzer.importers.options import ReadOptions
from analyzer.results.analysis import Analysis
from analyzer.results.checks import CheckReport
from analyzer.results.comparison import Comparison
from analyzer.results.pooled import Pooled
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.errors import InputError
from analyzer.support.parameters import Parameters
from analyzer.version import __version__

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
