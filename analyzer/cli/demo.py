"""The command `demo`: `analyze` on a sample that comes with the package."""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from analyzer.cli.streams import DONE, Streams


class DemoSample(NamedTuple):
    file: str
    about: str
    yours: str
    """What the user's own file would be."""
    example: str
    """A name for that file."""


SAMPLES = {
    "tcp": DemoSample(
        "tcp_lossy.pcap.gz",
        "a capture of three real iperf3 flows of Linux TCP, which lose 22%, 16% and 8% of their packets",
        "capture, best taken at the sender",
        "capture.pcap",
    ),
    "requests": DemoSample(
        "checkout.csv.gz",
        "the log of a service's clients, which time out and retry",
        "request log (a table, an access log or a load test's output)",
        "requests.csv",
    ),
    "graph": DemoSample(
        "shop.otlp.jsonl.gz",
        "the distributed traces of four real services, whose retries multiply",
        "traces (OTLP, Jaeger, Zipkin or a table of spans)",
        "traces.jsonl",
    ),
    "flow": DemoSample(
        "udp_real.parquet",
        "the event log of three real UDP senders that ramp up, and back off at each timeout",
        "event log",
        "events.parquet",
    ),
}


def sample_path(name: str) -> Path:
    """Return the path of a sample. A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).parent.parent
    installed = package / "samples" / name
    return installed if installed.exists() else package.parent / "sample_traces" / name


def demo(args: Namespace, streams: Streams) -> int:
    from dataclasses import replace

    from analyzer import api
    from analyzer.report.common.blocks import Heading, Paragraph, View
    from analyzer.report.common.phrases import listing
    from analyzer.report.describe import describe_analysis

    sample = SAMPLES[args.sample]
    analysis = replace(api.analyze(sample_path(sample.file)), file=sample.file)
    streams.warn(analysis.file, analysis.warnings, analysis.skipped)
    if args.json:
        streams.json(analysis.to_dict())
        return DONE
    others = listing([f"'demo {name}'" for name in SAMPLES if name != args.sample])
    streams.show(
        [
            Paragraph(f"This sample is {sample.about}. See also {others}.", "aside"),
            Paragraph(""),
            *describe_analysis(analysis, View(args.top, jacobian=False)),
            Heading(f"Now try your own {sample.yours}:"),
        ]
    )
    streams.result(f"  ipa-analyzer analyze {sample.example}\n")
    return DONE
