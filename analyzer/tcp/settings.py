"""How to set a minimum timeout on the senders' system, and how to take it back."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address

from analyzer.results.audit import Command, TimerAudit
from analyzer.tcp.evidence import LINUX_MIN_TIMEOUT


def how_to_set(audit: TimerAudit, minimum: float) -> Iterator[str]:
    if audit.stack == "windows":
        yield (
            "On Windows the setting is MinRtoMs, which only Windows Server lets you change. Note its present "
            "value and your template's name with Get-NetTCPSetting, as the way back. Then use "
            f"Set-NetTCPSetting on that template with -MinRtoMs {round(1000 * minimum)}."
        )
    elif audit.stack == "other":
        yield "The senders do not look like Linux, so look up the setting and its limits in their manual."
    else:
        yield from _on_linux(audit, minimum)


def _on_linux(audit: TimerAudit, minimum: float) -> Iterator[str]:
    peer = _busiest_peer(audit)
    ip = "ip -6" if isinstance(peer, IPv6Address) else "ip"
    where = "On the sending Linux host" if audit.stack else "If the sender runs Linux, then on that host"
    whose = "" if peer else " First set the shell variable peer to the receiver's address."
    yield (
        f"{where}, in bash as root, list the routes to the receiver, save the one in use, and set rto_min on "
        f"it. All else in the route stays. It acts on all that takes this route, until a reboot.{whose}"
    )
    if peer:
        yield Command(f"peer={peer}")
    yield Command(f'{ip} route show to match "$peer"')
    yield Command(f'old=$({ip} route get fibmatch "$peer" | xargs)')
    # ip prints "lock" and "sec", but refuses to read them there.
    yield Command("old=$(echo $old | sed -E 's/_min lock/_min/; s/([0-9])sec/\\1/')")
    yield Command("new=$(echo $old | sed -E 's/ rto_min [^ ]+//')")
    yield Command(f"{ip} route change rto_min {1000 * minimum:g}ms $new")
    yield "The way back, in the same shell:"
    yield Command(f"{ip} route change $old")
    scope = "It acts on new sockets only, and a route's rto_min overrides it."
    if minimum > LINUX_MIN_TIMEOUT:
        yield (
            "Leave net.ipv4.tcp_rto_min_us, the setting for all routes, alone: the kernel's docs recommend "
            f"at most 200000. {scope}"
        )
    else:
        yield (
            f"Or, from Linux 6.11, set net.ipv4.tcp_rto_min_us={round(1e6 * minimum)} for all routes, having "
            f"noted its present value as the way back. {scope} The kernel's docs recommend at most 200000."
        )


def _busiest_peer(audit: TimerAudit) -> IPv4Address | IPv6Address | None:
    """The receiver of most timeouts, then of most bytes. Only a valid address reaches a shell."""
    timeouts: Counter[str] = Counter()
    size: Counter[str] = Counter()
    for name, count, delivered in zip(audit.nodes, audit.timeouts, audit.delivered_bytes, strict=True):
        host = name.partition(" ")[0].partition(">")[2].rpartition(":")[0].strip("[]")
        timeouts[host] += count
        size[host] += round(delivered or 0)
    host = max(timeouts, key=lambda host: (timeouts[host], size[host]))
    with suppress(ValueError):
        return None if "%" in host else ip_address(host)  # An IPv6 scope may hold any text.
    return None
