"""Apache JMeter's results, as CSV or as XML."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import ANSWERED, failure, is_true, reply
from analyzer.importers.logs.description import ONLY_FINAL, Field, Format, Refusal, has_columns
from analyzer.importers.logs.documents import Element, Xml
from analyzer.importers.logs.readers import Delimited
from analyzer.importers.tables.outcomes import says_timeout
from analyzer.importers.tables.sheet import Sheet

_RECORD = "run jmeter with -l results.jtl"
_TRANSACTION = "Number of samples in transaction"
_FIRST = "timeStamp,elapsed,label,responseCode,responseMessage,threadName,dataType,success".split(",")  # noqa: SIM905
"""How every header starts."""
_ATTRIBUTES = dict(zip(("ts", "t", "lb", "rc", "rm", "tn", "dt", "s", "by"), (*_FIRST, "bytes"), strict=True))
_CODE, _LABEL = pl.col("responseCode"), pl.col("label")
_STAMP, _TOOK = (pl.col(name).cast(pl.Int64, strict=False) for name in _FIRST[:2])
_SIGNS, _CLEARLY = 3, 20
"""One reading of the stamps is wrong if so many rows contradict it, and so many times more than the other."""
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
    return (*_FIRST, "failureMessage", "bytes") if width >= 14 else tuple(_FIRST)


def _samples(sample: Element) -> Iterator[Element]:
    """A transaction stands for the samples that it holds. A request counts once, with its redirects."""
    if sample.children and (sample.tag == "sample" or _TRANSACTION in sample.attributes.get("rm", "")):
        for child in sample.children:
            yield from _samples(child)
    else:
        named = {_ATTRIBUTES.get(key, key): text for key, text in sample.attributes.items()}
        yield replace(sample, attributes=named)


def _requests(rows: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    rows = sheet.without(rows, _parts(rows), "parts of a request, such as redirects")
    if sheet.first and sheet.has("start") and (sign := _sign_of_ends(rows)):
        step = "if JMeter ran with sampleresult.timestamp.start=false, pass --column end=timeStamp"
        sheet.notes.add(f"timeStamp is read as each sample's start, but {sign}; {step}")
    return rows


def _parts(rows: pl.DataFrame) -> pl.Series:
    """They follow their request in its thread, and start within it, as login-0 and login-1 follow login."""
    thread = pl.col("threadName").fill_null("")
    rows = rows.select(_LABEL, thread=thread, began=_STAMP, ended=_STAMP + _TOOK).with_row_index("row")
    named = rows.with_columns(_LABEL.str.extract(r"^(.*)-\d+$")).drop_nulls("label")
    pairs = named.join_asof(rows, on="row", by=["thread", "label"], check_sortedness=False)
    return rows["row"].is_in(pairs.filter(pl.col("began") < pl.col("ended_right"))["row"].implode())


def _sign_of_ends(rows: pl.DataFrame) -> str | None:
    """A thread sends one request at a time, and JMeter writes each row as its request ends."""
    thread = pl.col("threadName")
    gap = pl.when(thread == thread.shift()).then(_STAMP.diff() + 2)
    overlaps = rows.sort(thread, _STAMP).select(starts=gap < _TOOK.shift(), ends=gap < _TOOK).sum().row(0)
    disorder = rows.select(starts=(_STAMP + _TOOK).diff() < -2, ends=_STAMP.diff() < 0).sum().row(0)
    if overlaps[0] >= max(_SIGNS, _CLEARLY * overlaps[1]):
        return "then a thread's samples overlap"
    unordered = overlaps[1] < _SIGNS and disorder[0] >= max(_SIGNS, _CLEARLY * disorder[1])
    return "then the rows are not in the order of their ends, as JMeter writes them" if unordered else None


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
    left_out={"sums of transactions": pl.col("responseMessage").str.contains(_TRANSACTION, literal=True)},
    reshape=_requests,
    needs=("label", "threadName", "timeStamp", "elapsed", "responseMessage"),
    blind_spots=(ONLY_FINAL,),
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
