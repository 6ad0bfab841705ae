"""Files that people bring, and that hold no log of single requests."""

from analyzer.importers.logs.description import Refusal, has_columns, has_keys

_TESTER = "use a tester that logs each request, such as vegeta, k6 or JMeter"

FORMATS = (
    Refusal(
        "a web page",
        r"(?i)\A\s*<(?:!doctype html|html)",
        "it may be a login or an error page; fetch the log again",
    ),
    Refusal(
        "XML with a DOCTYPE",
        r"\A\s*<[\s\S]*?!DOCTYPE",
        "of XML only JMeter's results are, and they have none",
    ),
    Refusal(
        "qlog, QUIC's log of packets",
        has_keys("qlog_version|qlog_format") + r'|"urn:ietf:params:qlog',
        "QUIC's timers are not modelled; record the application's requests instead",
    ),
    Refusal(
        "the gnuplot file of ab (ApacheBench)",
        has_columns("starttime", "seconds", "ctime", "dtime", "ttime"),
        f"it has whole seconds and no statuses; {_TESTER}",
    ),
    Refusal(
        "a summary of ab (ApacheBench)",
        r"^This is ApacheBench|^Percentage served,Time in ms",
        f"it holds only totals; {_TESTER}",
    ),
    Refusal("a summary of wrk", r"\ARunning \w+ test @ ", f"it holds only totals; {_TESTER}"),
    Refusal(
        "the output of ping",
        r"^PING \S+ ?\(|\d bytes from .{1,300}icmp_seq=",
        "ping has no timer to tune; record the application's requests, or capture its TCP",
    ),
)
