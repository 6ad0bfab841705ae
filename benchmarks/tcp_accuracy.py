"""Compares the TCP audit with Linux's own counters and with real reruns, as a Markdown table.

python benchmarks/tcp_accuracy.py DATA     (DATA/kernel and DATA/tcp hold the captures and expected.json)

Each capture holds 60 s of real Linux TCP, taken at the senders with a minimum of 200 ms. "Real" is the
kernel's own counter, or a rerun with the other minimum. The last five have Linux 6.18's defaults.

stall      three bulk flows at 2 Mbit/s; the link freezes for 0.2 to 1.5 s
loss       the same through a shallow buffer; no SACK
defaults   the same with stalls, Cubic, loss probes and offload
clean      the same with no retransmissions
rpc_loss   eight clients that wait for their answers, with 2% loss each way
incast     an aggregator and twelve senders, through a queue of eight packets
short      as rpc_loss, with a connection for each request
rpc_stall  as rpc_loss, with freezes of 50 to 600 ms in place of loss
bulk8      eight bulk flows on a full link
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from analyzer.common.model import Setup
from analyzer.importers.capture import read_capture
from analyzer.importers.options import ReadOptions
from analyzer.tcp.answers import TcpModel
from analyzer.tcp.evidence import TcpAudit
from analyzer.tcp.prediction import predict

KIND_EXPECTED = {"tcp_stall": "spurious", "tcp_loss": "needed"}
TOLERANCE = {"tcp_stall": (0.15, 3), "tcp_loss": (0.40, 0)}
"""Of predicted timeouts: a share of the real count, or a number of timeouts."""
LONGEST_RERUN = 1.6
"""Only at this minimum does the change in bytes stand clear of a repeat's noise."""


class Result(NamedTuple):
    capture: str
    measure: str
    real: str
    ours: str
    target: str = ""
    met: bool | None = None


def against_counters(name: str, audit: TcpAudit, real: dict[str, Any]) -> Iterator[Result]:
    resent = sum(sum(counts) for cause, counts in audit.resends.items() if cause != "keep_alive")
    wanted = real["retransmitted_segments"]
    yield Result(name, "retransmitted segments", f"{wanted:,}", f"{resent:,}", "equal", resent == wanted)
    count = sum(audit.timeouts)
    wanted = real["timeouts"]
    yield Result(name, "timeouts", str(wanted), str(count), "within 5%", abs(count - wanted) <= 0.05 * wanted)
    yield Result(name, "loss probes", str(real["loss_probes"]), str(sum(audit.resends["probe"])))
    delivered = predict(audit).observed.delivered_bytes
    yield Result(name, "delivered bytes", f"{real['delivered_bytes']:,}", f"{delivered:,}")
    if kind := KIND_EXPECTED.get(name):
        share = sum(getattr(audit, kind).count) / count
        yield Result(name, f"{kind} timeouts", "", f"{share:.0%}", "at least 90%", share >= 0.9)


def against_rerun(
    name: str, audit: TcpAudit, real: dict[str, Any], rerun: dict[str, Any]
) -> Iterator[Result]:
    prediction = predict(audit, min_timeout=rerun["min_timeout"])
    before, after = prediction.observed, prediction.predicted
    at = f"at {1000 * rerun['min_timeout']:.0f} ms"
    share, number = TOLERANCE[name]
    met = abs(after.timeouts - rerun["timeouts"]) <= max(share * rerun["timeouts"], number)
    target = f"within {share:.0%}" + (f" or {number}" if number else "")
    yield Result(name, f"timeouts {at}", str(rerun["timeouts"]), str(after.timeouts), target, met)
    gain = after.delivered_bytes - before.delivered_bytes
    wanted = rerun["delivered_bytes"] - real["delivered_bytes"]
    low, high = ((bound - before.goodput) * audit.duration / 1000 for bound in (after.low, after.high))
    ours = f"{gain / 1000:+,.0f} ({low:+,.0f} to {high:+,.0f})"
    result = Result(name, f"change in delivered kB {at}", f"{wanted / 1000:+,.0f}", ours)
    if rerun["min_timeout"] == LONGEST_RERUN:
        result = result._replace(target="within a factor of 1.5", met=1 / 1.5 <= gain / wanted <= 1.5)
    yield result


def against_defaults(name: str, audit: TcpAudit, runs: dict[str, Any]) -> Iterator[Result]:
    """Compare Linux with its defaults with the rerun in which only the servers had a minimum of 20 ms."""
    real, rerun, both = runs["200"], runs["20sender"], runs["20"]
    count = sum(audit.timeouts)
    wanted = real["kernel"]["server"]["data_timeouts"]
    met = abs(count - wanted) <= max(0.1 * wanted, 3)
    yield Result(name, "timeouts", str(wanted), str(count), "within 10% or 3", met)
    if others := real["kernel"]["server"]["timeouts"] - wanted:
        ours = sum(control.count for control in (audit.syn_timeouts, audit.fin_timeouts) if control)
        yield Result(name, "timeouts of a SYN or FIN", str(others), str(ours))
    prediction = predict(audit, min_timeout=0.02)
    before, after = prediction.observed, prediction.predicted
    wanted = rerun["kernel"]["server"]["data_timeouts"]
    met = 0.5 <= after.timeouts / wanted <= 2 or abs(after.timeouts - wanted) <= 20
    yield Result(
        name, "timeouts at 20 ms", str(wanted), str(after.timeouts), "within a factor of 2, or 20", met
    )

    gain, low, high = (goodput / before.goodput - 1 for goodput in (after.goodput, after.low, after.high))
    real_gain = rerun["response_bytes"] / real["response_bytes"] - 1
    ours_text = f"{gain:+.1%} ({low:+.1%} to {high:+.1%})"
    result = Result(name, "delivered bytes at 20 ms", f"{real_gain:+.1%}", ours_text)
    targets = {
        "incast": ("within a factor of 2", 0.5 <= gain / real_gain <= 2),
        "bulk8": ("no gain", gain <= 0),
    }
    yield Result(*result[:4], *targets.get(name, ("", None)))

    old, new = (outcome.rounds or outcome.exchanges for outcome in (before, after))
    if old and new:
        saved = 1000 * (old.mean - new.mean)
        by_servers, by_both = (
            real["latency_ms"]["mean"] - run["latency_ms"]["mean"] for run in (rerun, both)
        )
        result = Result(name, "ms of mean latency saved at 20 ms", f"{by_servers:.1f}", f"{saved:.1f}")
        targets = {
            "rpc_loss": (
                f"{by_servers / 2:.1f} to {1.5 * by_both:.1f}",
                by_servers / 2 <= saved <= 1.5 * by_both,
            ),
            "rpc_stall": ("under a tenth of the mean", abs(saved) < 100 * old.mean),
        }
        yield Result(*result[:4], *targets.get(name, ("", None)))


def results(data: Path) -> Iterator[Result]:
    for name, answers in json.loads((data / "kernel" / "expected.json").read_text()).items():
        if name.startswith("tcp_"):
            audit = TcpModel(read_capture(data / "kernel" / f"{name}.pcap.gz", ReadOptions()), Setup()).audit
            yield from against_counters(name, audit, answers["recorded"])
            for rerun in answers["reruns"]:
                yield from against_rerun(name, audit, answers["recorded"], rerun)
    for name, answers in json.loads((data / "tcp" / "expected.json").read_text())["captures"].items():
        servers = read_capture(data / "tcp" / answers["file"], ReadOptions(flows=("*:5001>*",)))
        yield from against_defaults(name, TcpModel(servers, Setup()).audit, answers["runs"])


def main(data: Path) -> None:
    print("| Capture | Measure | Real | Ours | Target | Met |\n|---|---|---|---|---|---|")
    for result in results(data):
        met = "" if result.met is None else "yes" if result.met else "**no**"
        print("| " + " | ".join((result.capture.removeprefix("tcp_"), *result[1:-1], met)) + " |")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
