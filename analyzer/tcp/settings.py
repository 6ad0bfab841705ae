"""How to set a minimum timeout on the senders' system, and how to take it back."""

import textwrap
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address

from analyzer.results.audit import Command, TimerAudit
from analyzer.tcp.flows import hosts_of
from analyzer.tcp.minimum import LINUX_MIN_TIMEOUT

Address = IPv4Address | IPv6Address

_MOST_PEERS = 24
_PEERS_WIDTH = 62
"""Characters of addresses in one command, so that it fits 80 columns."""
_ROUTE_EDITS = (
    r"s/_min lock/_min/; s/([0-9])sec/\1/",
    r"/nhid/s/ (nexthop .*|via( inet6)? \S+)//g",
    r"/nhid/s/ (onlink|dev \S+)//g",
    r"s/ (linkdown|rt_offload)\b//g",
)
"""Edits for what `ip` prints but refuses to read. A route with an `nhid` takes its next hops from that."""


def how_to_set(audit: TimerAudit, minimum: float) -> Iterator[str]:
    """Yield the advice's sentences, and a `Command` for each line to paste."""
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
    routes = _routes(audit)
    where = "each sending host" if len({sender for sender, _ in routes}) > 1 else "the sending host"
    where = f"On {where}" if audit.stack else f"If the senders run Linux, then on {where}"
    setting = f"rto_min {1000 * minimum:g}ms"
    sysctl = f"net.ipv4.tcp_rto_min_us={round(1e6 * minimum)}"
    local_addresses = {_address(peer) for sender, peer in routes if sender == peer}
    peers = [address for peer in dict.fromkeys(peer for _, peer in routes) if (address := _address(peer))]
    local_ipv6 = [
        peer for peer in peers if peer.version == 6 and (peer.is_loopback or peer in local_addresses)
    ]
    if len(peers) > _MOST_PEERS:
        yield (
            f"The gain assumes the change for all {len(peers):,} receivers. The commands name the "
            f"{_MOST_PEERS} that met most timeouts. The others may share their routes; if not, add them."
        )
    routed = [peer for peer in peers[:_MOST_PEERS] if peer not in local_ipv6]
    for version in (4, 6):
        if named := [peer for peer in routed if peer.version == version]:
            yield from _change_routes(where, named, setting)
    if not peers:
        yield from _change_routes(where, [], setting)
    if any(peer.is_loopback for peer in local_ipv6):
        yield (
            f"{where}, as root, add a route with rto_min, since the kernel's own route to ::1 cannot be "
            "changed. It acts on all traffic from ::1 to ::1, until a reboot."
        )
        yield Command(f"ip -6 route replace local ::1 from ::1 dev lo {setting}")
        yield "The way back:"
        yield Command("ip -6 route del local ::1 from ::1 dev lo")
    if not all(peer.is_loopback for peer in local_ipv6):
        yield (
            "A receiver is the sender's own IPv6 address, whose route cannot be changed. From Linux 6.11, "
            f"set {sysctl} for all new sockets, having noted its present value as the way back. The kernel's "
            "docs recommend at most 200000."
        )
        return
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


def _change_routes(where: str, peers: list[Address], setting: str) -> Iterator[str]:
    """Yield the commands for peers of one IP version. Each version saves its routes in its own variable."""
    ip, old = ("ip -6", "old6") if peers and peers[0].version == 6 else ("ip", "old")
    first_step = "" if peers else " First set the shell variable peers to the receivers' addresses."
    yield (
        f"{where}, in bash as root, save the routes to the receivers, and set rto_min on them. All else in "
        f"them stays. It acts on all that takes these routes, until a reboot.{first_step}"
    )
    for number, line in enumerate(textwrap.wrap(" ".join(map(str, peers)), _PEERS_WIDTH)):
        yield Command(f'peers="$peers {line}"' if number else f'peers="{line}"')
    yield Command(f'{old}=$(for to in $peers; do {ip} -o route get fibmatch "$to"; done)')
    yield Command(f"{old}=$(echo \"${old}\" | tr -s '\\\\\\t ' ' ' | sed 's/ $//' | sort -u)")
    for edit in _ROUTE_EDITS:
        yield Command(f"{old}=$(echo \"${old}\" | sed -E '{edit}')")
    yield Command(f"new=$(echo \"${old}\" | sed -E 's/ rto_min [^ ]+//')")
    yield Command(f'echo "$new" | xargs -r -L1 {ip} route change {setting}')
    yield "The way back, in the same shell (mtu 0 changes nothing, but some routes need it):"
    # Given no metric at all, Linux leaves a route with an nhid as it is. An mtu in $old beats this one.
    yield Command(f'echo "${old}" | xargs -r -L1 {ip} route change mtu 0')


def _routes(audit: TimerAudit) -> list[tuple[str, str]]:
    """Return the senders and receivers that the advice is for, sorted by their timeouts and then their bytes.

    Where data goes both ways, the same commands cannot serve both ends, so the first direction holds.
    """
    timeouts: Counter[tuple[str, str]] = Counter()
    delivered: Counter[tuple[str, str]] = Counter()
    for name, count, size in zip(audit.nodes, audit.timeouts, audit.delivered_bytes, strict=True):
        timeouts[hosts_of(name)] += count
        delivered[hosts_of(name)] += round(size or 0)
    routes = []
    senders, receivers = set(), set()
    for sender, peer in sorted(timeouts, key=lambda route: (timeouts[route], delivered[route]), reverse=True):
        if sender == peer or not (peer in senders or sender in receivers):
            routes.append((sender, peer))
            if sender != peer:
                senders.add(sender)
                receivers.add(peer)
    return routes


def _address(host: str) -> Address | None:
    """Return the host as an address, or None if it is none. Nothing else may reach a shell."""
    with suppress(ValueError):
        return None if "%" in host else ip_address(host)  # An IPv6 scope may hold any text.
    return None
