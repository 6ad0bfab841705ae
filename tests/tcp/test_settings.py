"""The commands of the advice, run in a network namespace of their own."""

import subprocess
from dataclasses import replace

import pytest

from analyzer.results.audit import Command
from analyzer.tcp.settings import how_to_set
from tests.tcp.timelines import sender

LINK = (
    "ip link add name va type veth peer name vb && ip link set va up && ip link set vb up && "
    "ip address add 10.0.0.1/24 dev va && ip address add fd00::1/64 dev va nodad"
)


def in_namespace(script):
    return subprocess.run(
        ["unshare", "-n", "bash", "-ec", f"{LINK}\n{script}"], capture_output=True, text=True
    )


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
    ],
)
def test_the_route_keeps_all_else_and_can_be_put_back(commands, peer, route):
    try:
        in_namespace("true").check_returncode()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("no network namespace can be made here")
    *change, back = commands(f"10.0.0.1:80>{peer}:5000")
    ip = "ip -6" if "[" in peer else "ip"
    show = f"{ip} -o route show {route.split()[0]} | sed -E 's/expires [0-9]+/expires /' >&2"
    done = in_namespace("\n".join([f"{ip} route add {route}", show, *change, show, back, show]))
    before, changed, restored = done.stderr.splitlines()
    assert changed.replace(" rto_min lock 50ms", "") == before.replace(" rto_min lock 1.6s", "") != changed
    assert restored == before


@pytest.mark.parametrize("node", ["a>$(true):1", "a>[fe80::1%$(true)]:1", "10.0.0.1"])
def test_only_an_address_reaches_the_shell(commands, node):
    assert not any(line.startswith("peer=") or "true" in line for line in commands(node))


def test_every_command_fits_a_line(commands):
    assert max(map(len, commands("[::1]:1>[" + ":".join(["abcd"] * 8) + "]:2"))) < 80
