"""Apache JMeter's results, as CSV or as XML."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from analyzer.importers.logs.description import (
    ANSWERED,
    ONLY_FINAL,
    Field,
    Format,
    Refusal,
    failure,
    has_columns,
    is_true,
    reply,
)
from analyzer.importers.logs.documents import Element, Xml
from analyzer.importers.logs.readers import Delimited
from analyzer.importers.tables.outcomes import says_timeout
from analyzer.importers.tables.sheet import Sheet

_RECORD = "run jmeter with -l results.jtl"
_TRANSACTION = "Number of samples in transaction"
_FIRST = (
    "timeStamp",
    "elapsed",
    "label",
    "responseCode",
    "responseMessage",
    "threadName",
    "dataType",
    "success",
)
_ATTRIBUTES = {
    "ts": "timeStamp",
    "t": "elapsed",
    "lb": "label",
    "rc": "responseCode",
    "rm": "responseMessage",
    "tn": "threadName",
    "s": "success",
    "by": "bytes",
}
_CODE, _LABEL = pl.col("responseCode"), pl.col("label")
_STATUS = (
    pl.when(is_true("success"))
    .then(ANSWERED)
    .when(pl.col("success").is_null() & _CODE.str.contains(r"^\d{3}$"))
    .then(reply(_CODE))
    .when(_CODE.str.contains(r"^[123]\d\d$") & ~says_timeout(pl.col("responseMessage")))
    .then(pl.lit("rejected"))  # By an assertion.
    .when(pl.coalesce("success", _CODE, "responseMessage").is_not_null())
    .then(failure(_CODE, pl.concat_str(_CODE, "responseMessage", separator=" ", ignore_nulls=True)))
)


def _names(width: int) -> tuple[str, ...]:
    """With no header, only the layouts of version 3 and later show where the size is."""
    return (*_FIRST, "failureMessage", "bytes") if width >= 14 else _FIRST


def _samples(sample: Element) -> Iterator[Element]:
    """A transaction stands for the samples that it holds. A request counts once, with its redirects."""
    if sample.children and (sample.tag == "sample" or _TRANSACTION in sample.attributes.get("rm", "")):
        for child in sample.children:
            yield from _samples(child)
    else:
        yield replace(
            sample, attributes={_ATTRIBUTES.get(key, key): text for key, text in sample.attributes.items()}
        )


def _requests(rows: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    transaction = pl.col("responseMessage").str.contains(_TRANSACTION, literal=True).fill_null(False)
    for test, what in (
        (transaction, "sums of transactions"),
        (None, "parts of a request, such as redirects"),
    ):
        marked = _parts(rows) if test is None else rows.select(test).to_series()
        if count := int(marked.sum()):
            sheet.notes.skipped[what] += count
            rows = rows.filter(~marked)
    if sheet.first and sheet.has("start") and _stamps_are_ends(rows):
        sheet.notes.add(
            "timeStamp is read as each sample's start, but then a thread's samples overlap; if JMeter "
            "ran with "
            "sampleresult.timestamp.start=false, pass --column end=timeStamp"
        )
    return rows


def _parts(rows: pl.DataFrame) -> pl.Series:
    """They follow their request in its thread, and start within it, as login-0 and login-1 follow login."""
    began, took = (pl.col(name).cast(pl.Int64, strict=False) for name in _FIRST[:2])
    rows = rows.select(
        _LABEL,
        row=pl.int_range(pl.len()),
        thread=pl.col("threadName").fill_null(""),
        began=began,
        ended=began + took,
    )
    named = rows.with_columns(_LABEL.str.extract(r"^(.*)-\d+$")).drop_nulls("label")
    pairs = named.join_asof(rows, on="row", by=["thread", "label"], check_sortedness=False)
    return rows["row"].is_in(pairs.filter(pl.col("began") < pl.col("ended_right"))["row"].implode())


def _stamps_are_ends(rows: pl.DataFrame) -> bool:
    """A thread sends one request at a time."""
    stamp, elapsed = (pl.col(name).cast(pl.Int64, strict=False) for name in _FIRST[:2])
    rows = rows.filter(pl.col("threadName").is_not_null()).sort("threadName", stamp)
    gap = pl.when(pl.col("threadName") == pl.col("threadName").shift()).then(stamp.diff() + 2)
    as_starts, as_ends = rows.select(starts=(gap < elapsed.shift()).sum(), ends=(gap < elapsed).sum()).row(0)
    return as_starts >= 3 and as_starts > 20 * as_ends


_CSV = Format(
    key="jmeter",
    name="JMeter CSV",
    signature="|".join(
        (
            has_columns("timeStamp", "elapsed", "label|responseCode|threadName"),
            has_columns("(?i:time.?stamp)", "(?i:elapsed)", "(?i:response.?code)", "(?i:response.?message)"),
            r'\A\s*"?\d{13}"?([,;\t|])"?\d+"?\1.*\1"?(?:text|bin|)"?\1"?(?i:true|false)\b',
        )
    ),
    reader=Delimited("timeStamp", _names),
    columns={
        "start": Field("timeStamp"),
        "latency": Field("elapsed", "ms"),
        "status": Field(_STATUS),
        "endpoint": Field("label"),
        "size": Field("bytes"),
    },
    reshape=_requests,
    needs=("label", "threadName", "timeStamp", "elapsed", "responseMessage"),
    blind_spots=(
        "It does not say whether timeStamp is a start or an end; --column end=timeStamp settles that.",
        ONLY_FINAL,
    ),
    record=_RECORD,
    if_empty=(
        f"it was read as JMeter's results, but holds no sample of a single request; {_RECORD}, and let "
        f"transactions save their samples"
    ),
)
FORMATS = (
    _CSV,
    replace(
        _CSV,
        name="JMeter XML",
        signature=r"\A\s*<[\s\S]*?(?:testResults|httpSample)\b",
        reader=Xml(("httpSample", "sample"), _samples),
    ),
    Refusal(
        "a summary report of JMeter",
        has_columns("Label|sampler_label", "# Samples|aggregate_report_count"),
        f"it holds only totals; {_RECORD}",
    ),
)
