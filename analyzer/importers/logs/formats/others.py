"""Files that people bring, and that hold no log of single requests."""

from analyzer.importers.logs.description import UnreadFormat, has_columns, has_keys

_TESTER = "use a tester that logs each request, such as vegeta, k6 or JMeter"
_ACCESS_LOG = "it has no line for a request that went well; pass the access log"

FORMATS = (
    UnreadFormat(
        "a zip, 7z or tar archive", rb"(?s)\A(?:PK\x03\x04|7z\xbc\xaf|.{257}ustar[\0 ])", "unpack it first"
    ),
    UnreadFormat(
        "compressed twice, or with LZ4",
        rb'\A(?:\x1f\x8b|BZh91AY|\xfd7zXZ\0|\(\xb5/\xfd|\x04"M\x18)',
        "unpack it first",
    ),
    UnreadFormat(
        "an old or encrypted Excel workbook", rb"\A\xd0\xcf\x11\xe0", "save the sheet as CSV or xlsx"
    ),
    UnreadFormat(
        "an Arrow file or an SQLite database", rb"\A(?:ARROW1|SQLite format 3)", "export it as Parquet or CSV"
    ),
    UnreadFormat(
        "the text that tcpdump prints",
        r"^[\d :.-]{8,30} .{0,40}?\bIP6? (?:\S+ > \S+:|\(tos 0x)",
        "it lacks parts of the packets; save the capture itself, with tcpdump -w FILE",
    ),
    UnreadFormat(
        "the list of packets that tshark or Wireshark prints",
        r"^ *\d+ +\d+\.\d+ +\S+ (?:→|->) \S+ +[A-Z]|"
        + has_columns(r"No\.", "Source", "Destination", "Protocol"),
        "it lacks parts of the packets; save the capture itself, as pcapng or with tshark -w FILE",
    ),
    UnreadFormat("the error log of nginx", r"^\d{4}/\d\d/\d\d [\d:]{8} \[[a-z]+\] \d+#\d+: ", _ACCESS_LOG),
    UnreadFormat(
        "the error log of Apache", r"^\[\w{3} \w{3} [\d :.]+\] \[\w*:?[a-z]+\] \[(?:pid|client) ", _ACCESS_LOG
    ),
    UnreadFormat(
        "a page of Prometheus metrics",
        r"^# TYPE \w+ [a-z]+$",
        "it holds only totals; pass an access log, or spans",
    ),
    UnreadFormat(
        "a web page",
        r"(?i)\A\s*<(?:!doctype html|html)",
        "it may be a login or an error page; fetch the log again",
    ),
    UnreadFormat(
        "XML with a DOCTYPE",
        r"\A\s*<[\s\S]*?!DOCTYPE",
        "the only XML that is read is JMeter's results, which have no DOCTYPE",
    ),
    UnreadFormat(
        "qlog, QUIC's log of packets",
        has_keys("qlog_version|qlog_format") + r'|"urn:ietf:params:qlog',
        "QUIC's timers are not modelled; record the application's requests instead",
    ),
    UnreadFormat(
        "the gnuplot file of ab (ApacheBench)",
        has_columns("starttime", "seconds", "ctime", "dtime", "ttime"),
        f"it has whole seconds and no statuses; {_TESTER}",
    ),
    UnreadFormat(
        "a summary of ab (ApacheBench)",
        r"^This is ApacheBench|^Percentage served,Time in ms",
        f"it holds only totals; {_TESTER}",
    ),
    UnreadFormat("a summary of wrk", r"\ARunning \w+ test @ ", f"it holds only totals; {_TESTER}"),
    UnreadFormat(
        "the output of ping",
        r"^PING \S+ ?\(|\d bytes from .{1,300}icmp_seq=",
        "ping has no timer to tune; record the application's requests, or capture its TCP",
    ),
)
