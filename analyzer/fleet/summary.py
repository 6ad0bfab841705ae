"""The table that --summary writes."""

from pathlib import Path

import polars as pl

from analyzer.results.analysis import Analysis
from analyzer.support.errors import InputError
from analyzer.support.files import printable
from analyzer.trace.parquet import write_table


def summary_rows(path: Path, result: Analysis | InputError) -> pl.DataFrame:
    """Return a row for each node, or one row with the error."""
    if isinstance(result, InputError):
        return pl.DataFrame({"file": [printable(str(path))], "error": [printable(str(result))]})
    about = {
        "file": pl.lit(printable(result.file)),
        "error": pl.lit(None, pl.String),
        "verdict": pl.lit(result.verdict.level),
        "duration": pl.lit(result.duration, pl.Float64),
        "total_goodput": pl.lit(result.goodput.total, pl.Float64),
    }
    return result.to_polars().select(*(value.alias(name) for name, value in about.items()), pl.all())


def write_summary(parts: list[pl.DataFrame], path: Path) -> None:
    write_table(pl.concat(parts, how="diagonal").to_arrow(), path)
