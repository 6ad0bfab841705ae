"""Decodes some megabytes of spans in JSON, as a job that another process can do."""

from dataclasses import dataclass, field

import polars as pl

from analyzer.importers.spans.conventions import span_rows
from analyzer.importers.spans.formats import console, jaeger, otlp, zipkin
from analyzer.importers.tables.json_records import DecodedRecords, decode_records

_MODULES = {"otlp": otlp, "jaeger": jaeger, "zipkin": zipkin, "spans": console}


@dataclass
class JsonJob:
    format_key: str
    answered: tuple[str, ...]
    records: list[tuple[str, pl.DataFrame]] = field(default_factory=list)
    """Frames of `split_records`, each with the name of its file."""
    size: int = 0

    def add(self, source: str, records: pl.DataFrame) -> None:
        self.records.append((source, records))
        self.size += int(records["text"].str.len_bytes().sum())


def decode_job(job: JsonJob) -> tuple[list[pl.DataFrame], list[tuple[str, DecodedRecords]]]:
    """Return the rows of the job's spans, if it has any, and for each frame which records were invalid."""
    module = _MODULES[job.format_key]
    decoded = [
        (source, decode_records(records, module.DECODER.decode, source)) for source, records in job.records
    ]
    batch = module.batch([value for _, records in decoded for value in records.values])
    rows = [span_rows(batch, job.answered)] if len(batch.start) else []
    return rows, [
        (source, records._replace(lines=records.lines[:1], values=[])) for source, records in decoded
    ]
