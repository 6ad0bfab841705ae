"""A few spans, written in each format. Times are milliseconds."""

import csv
import io
import json
from dataclasses import dataclass, field
from datetime import UTC, datetime

import pyarrow as pa
from google.protobuf.json_format import ParseDict
from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

EPOCH = 1_750_000_000_000
KINDS = ["", "INTERNAL", "SERVER", "CLIENT", "PRODUCER", "CONSUMER"]


@dataclass
class Span:
    id: int
    parent: int
    service: str
    kind: str
    start: int
    end: int
    name: str = "GET /a"
    error: str | None = None
    tags: dict = field(default_factory=dict)
    trace: int = 1
    state: str = ""

    @property
    def ids(self):
        return f"{self.trace:032x}", f"{self.id:016x}", f"{self.parent:016x}" if self.parent else ""


def requests(count=5):
    """The last times out at the database, and is retried."""
    spans, secret = [], {"url.full": "http://me:SECRET@db/rows/7?key=SECRET"}
    for trace in range(1, count + 1):
        at, late = 1000 * trace, 300 * (trace == count)
        own = [
            Span(1, 0, "shop", "SERVER", at, at + 60 + late, "GET /cart"),
            Span(2, 1, "shop", "CLIENT", at + 5 + late, at + 50 + late, "GET", tags=secret),
            Span(3, 2, "db", "SERVER", at + 6 + late, at + 49 + late, "GET /rows/{id}"),
        ]
        if late:
            own.append(
                Span(4, 1, "shop", "CLIENT", at + 5, at + 205, "GET", "read timed out: SECRET", secret)
            )
            own.append(Span(5, 4, "db", "SERVER", at + 6, at + 400, "GET /rows/{id}"))
        for span in own:
            span.trace = trace
        spans += own
    return spans


def _pairs(tags):
    return [{"key": key, "value": {"stringValue": value}} for key, value in tags.items()]


def _export(span, ids):
    body = dict(zip(("traceId", "spanId", "parentSpanId"), ids, strict=True)) | {
        "name": span.name,
        "kind": KINDS.index(span.kind),
        "startTimeUnixNano": str((EPOCH + span.start) * 10**6),
        "endTimeUnixNano": str((EPOCH + span.end) * 10**6),
        "attributes": _pairs(span.tags),
        "status": {"code": 2, "message": span.error} if span.error else {},
        "traceState": span.state,
    }
    resource = {"attributes": _pairs({"service.name": span.service})}
    return {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": [body]}]}]}


def otlp(spans):
    return "".join(json.dumps(_export(span, span.ids)) + "\n" for span in spans)


def protobuf(span):
    message = ParseDict(_export(span, ("", "", "")), TracesData())
    own = message.resource_spans[0].scope_spans[0].spans[0]
    own.trace_id, own.span_id, own.parent_span_id = map(bytes.fromhex, span.ids)
    return message.SerializeToString()


def backwards(span):
    """The Collector writes a resource's fields in reverse since 0.133. Each is shorter than 16 KiB here."""

    def field(tag, content):
        length = len(content)
        return bytes([tag, length] if length < 128 else [tag, length % 128 + 128, length // 128]) + content

    (owner,) = TracesData.FromString(protobuf(span)).resource_spans
    scope, resource = (each.SerializeToString() for each in (owner.scope_spans[0], owner.resource))
    return field(0x0A, field(0x12, scope) + field(0x0A, resource))


def framed(batches):
    return b"".join(len(batch).to_bytes(4, "big") + batch for batch in batches)


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def jaeger(span):
    tags = {"span.kind": span.kind.lower(), "error": bool(span.error), **span.tags}
    return {
        "traceID": span.ids[0],
        "spanID": span.ids[1],
        "operationName": span.name,
        "references": [{"refType": "CHILD_OF", "spanID": span.ids[2]}] * bool(span.parent),
        "startTime": (EPOCH + span.start) * 1000,
        "duration": (span.end - span.start) * 1000,
        "tags": [{"key": key, "value": value} for key, value in tags.items()],
        "logs": [{"fields": [{"key": "message", "value": span.error}]}],
        "process": {"serviceName": span.service},
    }


def zipkin(span):
    return dict(zip(("traceId", "id", "parentId"), span.ids, strict=True)) | {
        "name": span.name,
        "kind": span.kind,
        "timestamp": (EPOCH + span.start) * 1000,
        "duration": (span.end - span.start) * 1000,
        "localEndpoint": {"serviceName": span.service},
        "tags": span.tags | ({"error": span.error} if span.error else {}),
    }


def _date(time):
    return datetime.fromtimestamp((EPOCH + time) / 1000, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def python(span):
    return {
        "name": span.name,
        "context": {"trace_id": "0x" + span.ids[0], "span_id": "0x" + span.ids[1]},
        "kind": f"SpanKind.{span.kind}",
        "parent_id": "0x" + span.ids[2] if span.parent else None,
        "start_time": _date(span.start),
        "end_time": _date(span.end),
        "status": {"status_code": "ERROR" if span.error else "UNSET", "description": span.error},
        "attributes": span.tags,
        "resource": {"attributes": {"service.name": span.service}},
    }


def go(span):
    def pairs(tags):
        return [{"Key": key, "Value": {"Type": "STRING", "Value": value}} for key, value in tags.items()]

    return {
        "Name": span.name,
        "SpanContext": {"TraceID": span.ids[0], "SpanID": span.ids[1]},
        "Parent": {"SpanID": f"{span.parent:016x}"},
        "SpanKind": KINDS.index(span.kind),
        "StartTime": _date(span.start),
        "EndTime": _date(span.end),
        "Attributes": pairs(span.tags),
        "Status": {"Code": "Error" if span.error else "Unset", "Description": span.error},
        "Resource": pairs({"service.name": span.service}),
    }


def dotnet(span):
    tags = "".join(f"    {key}: {value}\n" for key, value in span.tags.items())
    return (
        f"Activity.TraceId:            {span.ids[0]}\nActivity.SpanId:             {span.ids[1]}\n"
        + f"Activity.ParentSpanId:       {span.ids[2]}\n" * bool(span.parent)
        + f"Activity.DisplayName:        {span.name}\nActivity.Kind:               {span.kind.title()}\n"
        + f"Activity.StartTime:          {_date(span.start)[:-1]}0Z\n"
        + f"Activity.Duration:           00:00:{(span.end - span.start) / 1000:010.7f}\n"
        + f"Activity.Tags:\n{tags}"
        + f"StatusCode: Error\nActivity.StatusDescription:  {span.error}\n" * bool(span.error)
        + f"Resource associated with Activity:\n    service.name: {span.service}\n\n"
    )


def node(span):
    status = f"{{ code: 2, message: '{span.error}' }}" if span.error else "{ code: 0 }"
    parent = (
        f"{{\n    traceId: '{span.ids[0]}',\n    spanId: '{span.ids[2]}'\n  }}"
        if span.parent
        else "undefined"
    )
    return (
        f"{{\n  resource: {{\n    attributes: {{\n      'service.name': '{span.service}'\n    }}\n  }},\n"
        f"  traceId: '{span.ids[0]}',\n  parentSpanContext: {parent},\n  name: '{span.name}',\n"
        f"  id: '{span.ids[1]}',\n  kind: {KINDS.index(span.kind) - 1},\n"
        f"  timestamp: {(EPOCH + span.start) * 1000},\n  duration: {(span.end - span.start) * 1000},\n"
        f"  attributes: {span.tags},\n  status: {status},\n  events: [],\n  links: []\n}}\n"
    )


def clickhouse(span):
    return dict(zip(("TraceId", "SpanId", "ParentSpanId"), span.ids, strict=True)) | {
        "Timestamp": _date(span.start).replace("T", " ").removesuffix("Z"),
        "SpanName": span.name,
        "SpanKind": span.kind.title(),
        "ServiceName": span.service,
        "SpanAttributes": span.tags,
        "Duration": (span.end - span.start) * 10**6,
        "StatusCode": "Error" if span.error else "Unset",
        "StatusMessage": span.error or "",
    }


def as_csv(rows):
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def lines(documents, **style):
    return "".join(json.dumps(each, **style) + "\n" for each in documents)


FORMATS = {
    "otlp": otlp,
    "otlp, one document": lambda spans: json.dumps(
        {"resourceSpans": [_export(span, span.ids)["resourceSpans"][0] for span in spans]}, indent=1
    ),
    "otlp, a logger's words": lambda spans: otlp(spans).replace('{"resourceSpans"', 'INFO: {"resourceSpans"'),
    "otlp, zstd": lambda spans: zstd(otlp(spans).encode()),
    "otlp, zstd in frames": lambda spans: framed(zstd(otlp([span]).encode()) for span in spans),
    "protobuf in frames": lambda spans: framed(map(protobuf, spans)),
    "protobuf and zstd in frames": lambda spans: framed(zstd(protobuf(span)) for span in spans),
    "protobuf in frames, zstd": lambda spans: zstd(framed(map(protobuf, spans))),
    "protobuf": lambda spans: b"".join(map(protobuf, spans)),
    "protobuf in frames, last field first": lambda spans: framed(map(backwards, spans)),
    "protobuf, last field first": lambda spans: b"".join(map(backwards, spans)),
    "tempo": lambda spans: json.dumps(
        {"trace": {"resourceSpans": [_export(span, span.ids)["resourceSpans"][0] for span in spans]}}
    ),
    "tempo, in lines": lambda spans: lines({"trace": _export(span, span.ids)} for span in spans),
    "jaeger": lambda spans: json.dumps({"data": [{"spans": list(map(jaeger, spans))}], "errors": None}),
    "jaeger, elasticsearch": lambda spans: lines({"_source": jaeger(span)} for span in spans),
    "zipkin": lambda spans: json.dumps([list(map(zipkin, spans))]),
    "zipkin, in lines": lambda spans: lines([zipkin(span)] for span in spans),
    "python": lambda spans: "It's \"starting\n" + lines(map(python, spans), indent=4),
    "go": lambda spans: lines(map(go, spans)),
    "dotnet": lambda spans: "".join(map(dotnet, spans)),
    "node": lambda spans: "".join(map(node, spans)),
    "clickhouse": lambda spans: as_csv(list(map(clickhouse, spans))),
    "clickhouse, in lines": lambda spans: lines(map(clickhouse, spans)),
}
