"""One run of twelve requests, as each tool would log it."""

import json
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from analyzer.trace.rows import NO_SEQ, Event, concatenate

EPOCH_MS = 1_750_000_000_000
URL = "http://192.0.2.1/a?timeout=5&token=SECRET"


class Call(NamedTuple):
    start: int
    took: int
    """Both in milliseconds."""
    status: int

    @property
    def end(self):
        return self.start + self.took

    def by(self, answered, timed_out, failed):
        return {200: answered, 504: timed_out, 503: failed}[self.status]


ENDINGS = [(40, 200), (60, 200), (1500, 504), (50, 200), (3, 503), (50, 200)] * 2
CALLS = [Call(EPOCH_MS + 250 * number + 10, *ending) for number, ending in enumerate(ENDINGS)]
RIGHT = {
    "requests": 12,
    "attempts": 12,
    "timeouts": 2,
    "failures": 2,
    "timers": [1.5],
    "median": 0.05,
    "duration": 3.5,
}


def summary(trace):
    rows = concatenate(list(trace.read())).in_time_order()
    assert len(rows.time) == trace.rows
    sent, acks = rows.take(rows.event == Event.TX), rows.take(rows.event == Event.ACK)
    starts = dict(zip(sent.seq, sent.time, strict=True))
    waits = [time - starts[seq] for seq, time in zip(acks.seq, acks.time, strict=True)]
    return {
        "requests": int((sent.retry_of == NO_SEQ).sum()),
        "attempts": len(sent.time),
        "timeouts": int((rows.event == Event.TIMEOUT).sum()),
        "failures": int((rows.event == Event.FAIL).sum()),
        "timers": sorted(set(rows.value[rows.event == Event.TIMEOUT].round(2).tolist())),
        "median": round(float(np.median(waits)), 6) if waits else None,
        "duration": round(float(np.ptp(rows.time)), 3),
    }


def date(milliseconds, form="%Y-%m-%dT%H:%M:%S.%fZ"):
    return datetime.fromtimestamp(milliseconds / 1000, UTC).strftime(form)


def lines(write, head="", foot=""):
    written = (write(call) for call in sorted(CALLS, key=lambda call: call.end))
    return (
        head
        + "".join((each if isinstance(each, str) else json.dumps(each)) + "\n" for each in written)
        + foot
    )


def jmeter_row(call):
    code = call.by(
        "200,OK", "Non HTTP response code: java.net.ConnectException,Connection timed out", "200,OK"
    )
    success = call.by("true,", "false,", "false,Test failed: text expected to contain timeout")
    return f"{call.start},{call.took},home,{code},Users 1-{call.start},text,{success},900,80,1,1,{URL},0,0,1"


def k6_tags(call):
    tags = {
        "status": call.by("200", "0", "503"),
        "expected_response": call.by("true", "false", "false"),
        "url": URL,
    }
    return tags | call.by({}, {"error": "request timeout", "error_code": "1050"}, {"error_code": "1503"})


def k6_points(call):
    data = {"time": date(call.end), "value": call.took, "tags": k6_tags(call)}
    return "\n".join(
        json.dumps({"type": "Point", "metric": name, "data": data})
        for name in ("http_req_duration", "http_req_waiting")
    )


def k6_rows(call):
    tags = ",".join(
        k6_tags(call).get(name, "") for name in ("error", "error_code", "expected_response", "status", "url")
    )
    return f"http_reqs,{call.end},1.000000,{tags}\nhttp_req_duration,{call.end},{call.took:.6f},{tags}"


def vegeta_error(call):
    return call.by("", f'Get "{URL}": context deadline exceeded', f'Get "{URL}": connection refused')


def span_error(call):
    return call.by(None, "java.net.SocketTimeoutException", f"refused: {URL}")


def otlp(calls):
    def span(call, kind):
        error = {"code": 2, "message": span_error(call)} if span_error(call) else {}
        times = {"startTimeUnixNano": str(call.start * 10**6), "endTimeUnixNano": str(call.end * 10**6)}
        return {
            "traceId": str(call.start),
            "spanId": "1",
            "name": "GET",
            "kind": kind,
            "status": error,
            **times,
        }

    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": "web"}}]}
    spans = [span(call, kind) for call in calls for kind in (2, 3)]
    return {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": spans}]}]}


def jaeger_span(call):
    tags = {"span.kind": "client", "error": bool(span_error(call)), "http.url": URL}
    return {
        "traceID": "1",
        "spanID": str(call.start),
        "operationName": "GET",
        "startTime": call.start * 1000,
        "duration": call.took * 1000,
        "processID": "p1",
        "tags": [{"key": key, "value": value} for key, value in tags.items()],
        "logs": [{"fields": [{"key": "error.object", "value": span_error(call)}]}],
    }


def zipkin_span(call):
    times = {"timestamp": call.start * 1000, "duration": call.took * 1000}
    tags = {"error": span_error(call)} if span_error(call) else {}
    return {
        "traceId": "1",
        "id": "2",
        "kind": "CLIENT",
        "localEndpoint": {"serviceName": "web"},
        "tags": tags,
        **times,
    }


def har_entry(call):
    response = {
        "status": call.by(200, 0, 503),
        "_error": call.by(None, "net::ERR_TIMED_OUT", None),
        "bodySize": 9,
    }
    request = {"url": URL.replace("//", "//me:SECRET@"), "cookies": [{"value": "SECRET"}]}
    timings = {"dns": -1, "connect": 1, "ssl": 1, "wait": call.took - 1}
    return {
        "startedDateTime": date(call.start),
        "time": None,
        "request": request,
        "response": response,
        "timings": timings,
    }


def combined(call):
    when = date(call.end, "%d/%b/%Y:%H:%M:%S +0000")
    return f'192.0.2.9 - - [{when}] "GET {URL} HTTP/1.1" {call.status} 900 "-" "a \\"b\\""'


def envoy_line(call, details="", cluster=""):
    ending = call.by("200 -", "200 UT", "503 UF,URX")
    rest = f'"-" "a b" "{call.start}" "svc" "192.0.2.1:80"{cluster}'
    return f'[{date(call.start)}] "GET /a?SECRET HTTP/2" {ending} {details}0 900 {call.took} - {rest}'


JMETER_HEADER = (
    "timeStamp,elapsed,label,responseCode,responseMessage,threadName,dataType,success,"
    "failureMessage,bytes,sentBytes,grpThreads,allThreads,URL,Latency,IdleTime,Connect\n"
)
GOOGLE_DETAILS = ("response_sent_by_backend", "backend_timeout", "failed_to_connect_to_backend")


def google_entry(call):
    return {
        "httpRequest": {
            "latency": f"{call.took / 1000:.6f}s",
            "status": call.by(200, 502, 502),
            "requestUrl": URL,
        },
        "jsonPayload": {"statusDetails": call.by(*GOOGLE_DETAILS)},
        "timestamp": date(call.start),
    }


LOGS = {
    "JMeter CSV": lines(jmeter_row, JMETER_HEADER),
    "JMeter CSV, no header": lines(jmeter_row),
    "JMeter XML": lines(
        lambda c: (
            f'<httpSample t="{c.took}" ts="{c.start}" s="{c.by("true", "false", "false")}" lb="a&#x1b;" '
            f'rc="{c.by(200, "java.net.SocketTimeoutException", 503)}">'
            f'<httpSample t="1" ts="{c.start}" s="true" rc="302"/><cookies>SECRET</cookies></httpSample>'
        ),
        '<?xml version="1.0" encoding="UTF-8"?>\n<testResults version="1.2">\n',
        "</testResults>\n",
    ),
    "k6 CSV": lines(
        k6_rows, "metric_name,timestamp,metric_value,error,error_code,expected_response,status,url\n"
    ),
    "k6 JSON": lines(k6_points, '{"type":"Metric","data":{"type":"trend"},"metric":"http_req_duration"}\n'),
    "vegeta CSV": lines(
        lambda c: (
            f"{c.start * 10**6},{c.by(200, 0, 0)},{c.took * 10**6},0,900,"
            f'"{vegeta_error(c).replace(chr(34), 2 * chr(34))}",SECRET,,1,GET,{URL},'
        )
    ),
    "vegeta JSON": lines(
        lambda c: {
            "code": c.by(200, 0, 0),
            "timestamp": date(c.start),
            "latency": c.took * 10**6,
            "bytes_out": 0,
            "bytes_in": 900,
            "error": vegeta_error(c),
        }
    ),
    "Gatling simulation.log": lines(
        lambda c: (
            f"USER\ts\tSTART\t{c.start}\nREQUEST\t\thome\t{c.start}\t{c.end}\t"
            + c.by("OK\t ", "KO\tRequest timeout after 1500 ms", "KO\tstatus.find.is(200), found 503")
        ),
        f"RUN\ta.B\tb\t{EPOCH_MS}\t \t3.9.5\n",
    ),
    "Gatling simulation.log, 2.0": lines(
        lambda c: (
            f"s\t7\tREQUEST\t\thome\t{c.start}\t{c.start}\t{c.start}\t{c.end}\t"
            + c.by("OK\t", "KO\tTimeoutException", "KO\treset")
        )
    ),
    "ghz JSON": json.dumps(
        {
            "endReason": "normal",
            "details": [
                {
                    "timestamp": date(c.end),
                    "latency": c.took * 10**6,
                    "status": c.by("OK", "DeadlineExceeded", "Unavailable"),
                }
                for c in CALLS
            ],
        }
    ),
    "Locust CSV": lines(
        lambda c: (
            f"{c.start / 1000},GET,{URL},{c.took},900,"
            f"{c.by('200,', '0,Read timed out.', f'503,503 for url: {URL}')}"
        ),
        "timestamp,request_type,name,response_time_ms,response_length,status_code,exception\n",
    ),
    "nginx access log": lines(lambda c: f"{combined(c)} rt={c.took / 1000:.3f} cache=- {c.end / 1000:.3f}"),
    "nginx JSON": lines(
        lambda c: {
            "msec": f"{c.end / 1000:.3f}",
            "status": c.status,
            "request_time": f"{c.took / 1000:.3f}",
            "uri": URL,
        }
    ),
    "Envoy or Istio access log": lines(envoy_line),
    "Envoy or Istio access log, Istio's": lines(
        lambda c: envoy_line(c, 'via_upstream - "-" ', " outbound|80||svc 192.0.2.2:1 - default")
    ),
    "Envoy or Istio JSON": lines(
        lambda c: {
            "start_time": date(c.start),
            "method": "GET",
            "response_code": c.by(200, 200, 503),
            "response_flags": c.by("-", "UT", "UF"),
            "duration": c.took,
        }
    ),
    "HAProxy HTTP log": lines(
        lambda c: (
            f"<134>lb haproxy[1]: 192.0.2.9:1 [{date(c.start, '%d/%b/%Y:%H:%M:%S.%f')[:-3]}] fe~ be/s1 "
            f"0/0/0/-1/{c.took} "
            f'{c.by(200, 503, 503)} 900 - - {c.by("----", "sC--", "SC--")} 1/1/0/0/0 0/0 "GET {URL} '
            f'HTTP/1.1"'
        ),
        "lb haproxy[1]: Proxy fe started.\n",
    ),
    "AWS ALB access log": lines(
        lambda c: (
            f'h2 {date(c.end)} app/a/1 192.0.2.9:1 192.0.2.1:80 -1 -1 -1 {c.status} - 80 900 "GET {URL} '
            f'HTTP/2.0" "a b" - - - "-" "-" "-" 0 {date(c.start)} "forward" "-"'
        )
    ),
    "AWS ALB log from Athena": lines(
        lambda c: f'"{date(c.end)}","{c.status}","{date(c.start)}"',
        '"time","elb_status_code","request_creation_time"\n',
    ),
    "Caddy JSON": lines(
        lambda c: {
            "ts": c.end / 1000,
            "msg": "handled request",
            "request": {"uri": URL},
            "duration": c.took / 1000,
            "size": 9,
            "status": c.status,
        },
        '{"level":"info","ts":1750000000.0,"msg":"serving initial configuration"}\n',
    ),
    "Caddy console log": lines(
        lambda c: (
            f"{date(c.end, '%Y/%m/%d %H:%M:%S.%f')}\tINFO\thttp.log.access\thandled "
            f'request\t{{"duration": {c.took / 1000}, "size": 9, "status": {c.status}}}'
        )
    ),
    "Traefik JSON": lines(
        lambda c: {
            "DownstreamStatus": c.status,
            "Duration": c.took * 10**6,
            "StartUTC": date(c.start),
            "ServiceAddr": URL,
        }
    ),
    "Google Cloud load balancer log": lines(google_entry),
    "Google Cloud load balancer log, from gcloud": json.dumps(list(map(google_entry, CALLS)), indent=2),
    "Google Cloud load balancer log, as CSV": lines(
        lambda c: f"{c.took / 1000:.6f}s,{c.by(200, 502, 502)},{c.by(*GOOGLE_DETAILS)},{date(c.start)}",
        "httpRequest.latency,httpRequest.status,jsonPayload.statusDetails,timestamp\n",
    ),
    "Cloudflare log": lines(
        lambda c: {
            "EdgeStartTimestamp": c.start * 10**6,
            "EdgeEndTimestamp": c.end * 10**6,
            "EdgeResponseStatus": c.by(200, 524, 503),
        }
    ),
    "HAR": json.dumps({"log": {"version": "1.2", "entries": list(map(har_entry, CALLS))}}, indent=1),
    "OTLP JSON (client spans)": lines(lambda call: otlp([call])),
    "OTLP JSON (client spans), indented": json.dumps(otlp(CALLS), indent=1),
    "Jaeger JSON (client spans)": json.dumps(
        {"data": [{"spans": list(map(jaeger_span, CALLS)), "processes": {"p1": {"serviceName": "web"}}}]}
    ),
    "Zipkin JSON (client spans)": json.dumps([list(map(zipkin_span, CALLS))]),
}
"""By the name of the format, and after a comma what is special."""
