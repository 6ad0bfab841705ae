"""The commands of the advice, run in a network namespace of their own."""

import shlex
import subprocess
import sys
from dataclasses import replace

import pytest

from analyzer.results.audit import Command
from analyzer.tcp.settings import how_to_set
from tests.tcp.timelines import sender

LINK = (
    "ip link add name va type veth peer name vb && ip link set va up && ip link set vb up && "
    "ip address add 10.0.0.1/24 dev va && ip address add fd00::1/64 dev va nodad && ip link set lo up"
)
NEXT_HOPS = (
    "ip nexthop add id 5 via 10.0.0.254 dev va && ip nexthop add id 6 via 10.9.0.1 dev va onlink && "
    "ip nexthop add id 7 group 5/6 && ip nexthop add id 8 via fe80::1 dev va && "
    "ip nexthop add id 9 via fe80::2 dev va && ip nexthop add id 10 group 8/9"
)
TIMER = """
import socket, struct, sys
family = socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET
server = socket.create_server((sys.argv[1], 0), family=family)
client = socket.create_connection(server.getsockname()[:2])
print(struct.unpack_from("I", client.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 104), 8)[0] / 1e6)
"""


@pytest.fixture(scope="module")
def in_namespace():
    def run(*lines):
        script = "\n".join([LINK, *lines])
        return subprocess.run(["unshare", "-n", "bash", "-ec", script], capture_output=True, text=True)

    try:
        run(NEXT_HOPS).check_returncode()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("no network namespace can be made here")
    return run


@pytest.fixture
def commands(audit):
    found = audit(sender([60]))
    return lambda node: [
        line for line in how_to_set(replace(found, nodes=(node,)), 0.05) if isinstance(line, Command)
    ]


@pytest.mark.parametrize(
    ("peer", "route"),
    [
        (
            "198.51.100.6",
            "default via 10.0.0.254 proto dhcp src 10.0.0.1 metric 100 mtu lock 1400 initcwnd 20",
        ),
        ("198.51.100.6", "198.51.100.0/24 via 10.0.0.254 rto_min 1600ms"),
        ("198.51.100.6", "default nexthop via 10.0.0.2 weight 2 nexthop via 10.0.0.3"),
        ("[2001:db8::6]", "default via fe80::1 dev va proto ra metric 100 expires 900 pref high"),
        ("198.51.100.6", "default nhid 5 proto bgp src 10.0.0.1 metric 20 mtu 1400"),
        ("198.51.100.6", "default nhid 6"),
        ("198.51.100.6", "198.51.100.0/24 nhid 7 proto bgp initcwnd 20"),
        ("198.51.100.6", "default nhid 8"),
        ("[2001:db8::6]", "default nhid 8 proto ra metric 100 expires 900 mtu 1400 pref high"),
        ("[2001:db8::6]", "2001:db8::/64 nhid 10 proto bgp"),
    ],
)
def test_the_route_keeps_all_else_and_can_be_put_back(in_namespace, commands, peer, route):
    *change, back = commands(f"10.0.0.1:80>{peer}:5000")
    ip = "ip -6" if "[" in peer else "ip"
    show = f"{ip} -o route show {route.split()[0]} | sed -E 's/expires [0-9]+/expires /' >&2"
    done = in_namespace(NEXT_HOPS, f"{ip} route add {route}", show, *change, show, back, show)
    before, changed, restored = done.stderr.splitlines()
    assert changed.replace(" rto_min lock 50ms", "") == before.replace(" rto_min lock 1.6s", "") != changed
    assert restored == before


@pytest.mark.parametrize("host", ["[::1]", "127.0.0.1", "10.0.0.1"])
def test_a_socket_to_the_same_host_gets_the_new_timer(in_namespace, commands, host):
    *change, back = commands(f"{host}:80>{host}:5000")
    timer = shlex.join([sys.executable, "-S", "-c", TIMER, host.strip("[]")]) + " >&2"
    changed, restored = map(float, in_namespace(*change, timer, back, timer).stderr.split())
    assert changed < 0.2 <= restored


def test_no_route_is_offered_for_the_hosts_own_ipv6_address(commands):
    assert not commands("[fd00::1]:80>[fd00::1]:5000")


@pytest.mark.parametrize("node", ["a>$(true):1", "a>[fe80::1%$(true)]:1", "10.0.0.1"])
def test_only_an_address_reaches_the_shell(commands, node):
    assert not any(line.startswith("peers=") or "true" in line for line in commands(node))


def test_every_command_fits_a_line(commands):
    assert max(map(len, commands("[::1]:1>[" + ":".join(["abcd"] * 8) + "]:2"))) < 80


def test_every_receiver_gets_the_minimum_and_a_shared_route_is_put_back_once(in_namespace, audit):
    peers = ["198.51.100.6", "198.51.100.7", "203.0.113.9", "[2001:db8::6]"]
    nodes = (*(f"10.0.0.1:80>{peer}:5000" for peer in peers), "203.0.113.9:5000>10.0.0.1:80")
    found = replace(audit(sender([60])), nodes=nodes, timeouts=(1, 1, 1, 1, 0), delivered_bytes=(9,) * 5)
    lines = [line for line in how_to_set(found, 0.05) if isinstance(line, Command)]
    back = [line for line in lines if line.endswith("mtu 0")]
    routes = ["ip route add default via 10.0.0.254", "ip route add 203.0.113.9 via 10.0.0.253 rto_min 400ms"]
    routes.append("ip -6 route add default via fe80::1 dev va")
    show = "echo $(ip -o route show table all; echo) >&2"
    change = [line for line in lines if line not in back]
    before, changed, restored = in_namespace(*routes, show, *change, show, *back, show).stderr.splitlines()
    assert changed.count("rto_min lock 50ms") == 3
    assert restored.count("rto_min") == before.count("rto_min") == restored.count("rto_min lock 400ms") == 1
