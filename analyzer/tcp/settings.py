"""How to set a minimum timeout on the senders' system, and how to take it back."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address

from analyzer.results.audit import Command, TimerAudit
from analyzer.tcp.evidence import LINUX_MIN_TIMEOUT

Address = IPv4Address | IPv6Address

_UNREADABLE = (
    r"s/_min lock/_min/; s/([0-9])sec/\1/",
    r"/nhid/s/ (nexthop .*|via( inet6)? \S+|dev \S+)//g",
    r"/nhid/s/ onlink//; s/ (linkdown|rt_offload)\b//g",
)
"""Edits for what `ip` prints but refuses to read. A route with an `nhid` takes its next hops from that."""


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
    peer, own = _busiest_peer(audit)
    where = "On the sending Linux host" if audit.stack else "If the sender runs Linux, then on that host"
    setting, sysctl = f"rto_min {1000 * minimum:g}ms", f"net.ipv4.tcp_rto_min_us={round(1e6 * minimum)}"
    if isinstance(peer, IPv6Address) and peer.is_loopback:
        yield (
            f"{where}, as root, add a route with rto_min, since the kernel's own route to ::1 cannot be "
            "changed. It acts on all traffic from ::1 to ::1, until a reboot."
        )
        yield Command(f"ip -6 route replace local ::1 from ::1 dev lo {setting}")
        yield "The way back:"
        yield Command("ip -6 route del local ::1 from ::1 dev lo")
    elif isinstance(peer, IPv6Address) and own:
        yield (
            "The receiver is the sender's own IPv6 address, whose route cannot be changed. From Linux 6.11, "
            f"set {sysctl} for all new sockets, having noted its present value as the way back. The kernel's "
            "docs recommend at most 200000."
        )
        return
    else:
        yield from _change_route(where, peer, setting)
    scope = "It acts on new sockets only, and a route's rto_min overrides it."
    if minimum > LINUX_MIN_TIMEOUT:
        yield (
            "Leave net.ipv4.tcp_rto_min_us, the setting for all routes, alone: the kernel's docs recommend "
            f"at most 200000. {scope}"
        )
    else:
        yield (
            f"Or, from Linux 6.11, set {sysctl} for all routes, having noted its present value as the way "
            f"back. {scope} The kernel's docs recommend at most 200000."
        )


def _change_route(where: str, peer: Address | None, setting: str) -> Iterator[str]:
    ip = "ip -6" if isinstance(peer, IPv6Address) else "ip"
    whose = "" if peer else " First set the shell variable peer to the receiver's address."
    yield (
        f"{where}, in bash as root, list the routes to the receiver, save the one in use, and set rto_min on "
        f"it. All else in the route stays. It acts on all that takes this route, until a reboot.{whose}"
    )
    if peer:
        yield Command(f"peer={peer}")
    yield Command(f'{ip} route show to match "$peer"')
    yield Command(f'old=$({ip} route get fibmatch "$peer" | xargs)')
    for edit in _UNREADABLE:
        yield Command(f"old=$(echo $old | sed -E '{edit}')")
    yield Command("new=$(echo $old | sed -E 's/ rto_min [^ ]+//')")
    yield Command(f"{ip} route change {setting} $new")
    yield "The way back, in the same shell (mtu 0 changes nothing, but some routes need it):"
    # Given no metric at all, Linux leaves a route with an nhid as it is. An mtu in $old beats this one.
    yield Command(f"{ip} route change mtu 0 $old")


def _busiest_peer(audit: TimerAudit) -> tuple[Address | None, bool]:
    """The receiver of most timeouts, then of most bytes, and whether it sends to itself. Only a valid address
    reaches a shell."""
    timeouts: Counter[str] = Counter()
    size: Counter[str] = Counter()
    own = set()
    for name, count, delivered in zip(audit.nodes, audit.timeouts, audit.delivered_bytes, strict=True):
        sender, host = (
            end.rpartition(":")[0].strip("[]") for end in name.partition(" ")[0].partition(">")[::2]
        )
        timeouts[host] += count
        size[host] += round(delivered or 0)
        own |= {host} & {sender}
    host = max(timeouts, key=lambda host: (timeouts[host], size[host]))
    with suppress(ValueError):
        return None if "%" in host else ip_address(host), host in own  # An IPv6 scope may hold any text.
    return None, False
