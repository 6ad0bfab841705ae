"""Apache JMeter's results, as CSV or as XML."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import ANSWERED, failure_status, first_case, is_true, relayed_status
from analyzer.importers.logs.description import RETRIES_UNMARKED, LogFormat, UnreadFormat, has_columns
from analyzer.importers.logs.documents import Xml, XmlElement
from analyzer.importers.logs.readers import Delimited
from analyzer.importers.tables import stamps
from analyzer.importers.tables.chunk import Chunk
from analyzer.importers.tables.statuses import says_timeout

_HOW_TO_RECORD = "run jmeter with -l results.jtl"
_TRANSACTION = "Number of samples in transaction"
_FIRST_COLUMNS = (
    "timeStamp",
    "elapsed",
    "label",
    "responseCode",
    "responseMessage",
    "threadName",
    "dataType",
    "success",
)
_XML_ATTRIBUTES = dict(
    zip(("ts", "t", "lb", "rc", "rm", "tn", "dt", "s", "by"), (*_FIRST_COLUMNS, "bytes"), strict=True)
)
_FIELDS_SINCE_VERSION_3 = 14

_HTTP_STATUS = pl.col("responseCode")
_MESSAGE = pl.col("responseMessage")
_STAMP = pl.col("timeStamp").cast(pl.Int64, strict=False)
_ELAPSED = pl.col("elapsed").cast(pl.Int64, strict=False)
_STATUS = first_case(
    (is_true("success"), ANSWERED),
    (pl.col("success").is_null() & _HTTP_STATUS.str.contains(r"^\d{3}$"), relayed_status(_HTTP_STATUS)),
    (
        _HTTP_STATUS.str.contains(r"^[123]\d\d$") & ~says_timeout(_MESSAGE),
        pl.lit("rejected"),
    ),  # An assertion.
    (pl.coalesce("success", _HTTP_STATUS, _MESSAGE).is_null(), pl.lit(None, pl.String)),
    failure_status(_HTTP_STATUS, pl.concat_str(_HTTP_STATUS, _MESSAGE, separator=" ", ignore_nulls=True)),
)


def _default_header(fields: int) -> tuple[str, ...]:
    """Return the names of a headless file's first columns. Before version 3, the size has no fixed place."""
    return (
        (*_FIRST_COLUMNS, "failureMessage", "bytes") if fields >= _FIELDS_SINCE_VERSION_3 else _FIRST_COLUMNS
    )


def _requests_in(sample: XmlElement) -> Iterator[XmlElement]:
    """Yield a transaction's samples. A request counts once, with its redirects."""
    if sample.children and (sample.tag == "sample" or _TRANSACTION in sample.attributes.get("rm", "")):
        for child in sample.children:
            yield from _requests_in(child)
    else:
        attributes = {_XML_ATTRIBUTES.get(key, key): text for key, text in sample.attributes.items()}
        yield replace(sample, attributes=attributes)


def _whole_requests(rows: pl.DataFrame, chunk: Chunk) -> pl.DataFrame:
    """Return the rows without sub-samples, and with a `shift` to their starts if their stamps are ends.

    They are ends if JMeter ran with sampleresult.timestamp.start=false, which the file does not state.
    """
    rows = chunk.without_rows(rows, _is_sub_sample(rows), "parts of a request, such as redirects")
    if chunk.is_first and {"start", "time", "end"}.isdisjoint(chunk.options.columns):
        samples = rows.select("label", sequence="threadName", stamp=_STAMP / 1000, latency=_ELAPSED / 1000)
        if evidence := stamps.evidence_of_ends(samples, "a thread's samples"):
            chunk.facts.stamps_are_ends = True
            step = "if it is the start, pass --column start=timeStamp"
            chunk.notes.warn(f"timeStamp is read as each sample's end, since {evidence}; {step}")
    return rows.with_columns(shift=-_ELAPSED / 1000) if chunk.facts.stamps_are_ends else rows


def _is_sub_sample(rows: pl.DataFrame) -> pl.Series:
    """Return which rows follow their request in its thread and start within it, as login-0 follows login."""
    thread = pl.col("threadName").fill_null("")
    rows = rows.select("label", thread=thread, start=_STAMP, end=_STAMP + _ELAPSED).with_row_index("row")
    numbered = rows.with_columns(pl.col("label").str.extract(r"^(.*)-\d+$")).drop_nulls("label")
    pairs = numbered.join_asof(rows, on="row", by=["thread", "label"], check_sortedness=False)
    return rows["row"].is_in(pairs.filter(pl.col("start") < pl.col("end_right"))["row"].implode())


_CSV = LogFormat(
    key="jmeter",
    name="JMeter CSV",
    signature="|".join(
        (
            has_columns("timeStamp", "elapsed", "label|responseCode|threadName"),
            has_columns("(?i:time.?stamp)", "(?i:elapsed)", "(?i:response.?code)", "(?i:response.?message)"),
            r'\A\s*"?\d{13}"?([,;\t|])"?\d+"?\1.*\1"?(?:text|bin|)"?\1"?(?i:true|false)\b',
        )
    ),
    reader=Delimited("timeStamp", _default_header),
    columns={
        "start": "timeStamp",
        "latency": "elapsed",
        "status": _STATUS,
        "endpoint": "label",
        "size": "bytes",
    },
    units={"latency": "ms"},
    left_out={"sums of transactions": _MESSAGE.str.contains(_TRANSACTION, literal=True)},
    reshape=_whole_requests,
    reshape_fields=("label", "threadName", "timeStamp", "elapsed", "responseMessage"),
    blind_spots=(RETRIES_UNMARKED,),
    how_to_record=_HOW_TO_RECORD,
    message_if_empty=(
        f"it was read as JMeter's results, but holds no sample of a single request; {_HOW_TO_RECORD}, "
        "and let transactions save their samples"
    ),
)
FORMATS = (
    _CSV,
    replace(
        _CSV,
        name="JMeter XML",
        signature=r"\A\s*<[\s\S]*?(?:testResults|httpSample)\b",
        reader=Xml(("httpSample", "sample"), _requests_in),
    ),
    UnreadFormat(
        "a summary report of JMeter",
        has_columns("Label|sampler_label", "# Samples|aggregate_report_count"),
        f"it holds only totals; {_HOW_TO_RECORD}",
    ),
)
