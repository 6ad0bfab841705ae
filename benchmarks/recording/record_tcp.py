"""Records iperf3's flows of Linux TCP over the links of tcp_links.toml, and reruns them at other minimums.

python record_tcp.py FOLDER [LINK...]      (as root; it needs iperf3, tcpdump, ethtool, ip, tc and nsenter)

Each run has three network namespaces of its own, which end with it:

    senders --veth-- router --tbf, tun-- this program: delay, loss, pauses --tun-- receivers
"""

import fcntl
import gzip
import json
import os
import random
import select
import struct
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

Table = dict[str, Any]

AT_ONCE = int(os.environ.get("AT_ONCE", 16))
FACTORS = (1,) * 5 + (0.5, 2) * 5 + (0.25, 4) * 2
"""On all minimums. Repeats differ by several percent, so a slope needs many."""
FIRST_ALONE = (4,) * 3
"""Factors on the first sender's minimum alone."""
TUNSETIFF = 0x400454CA
TUN_WITHOUT_HEADER = 0x1001
FIRST_HOST = 11
IPERF_PORT = 5201
SMALLEST_DATA_PACKET = 600
PATIENCE = 25.0
"""Seconds past its duration after which a run is given up."""


class Namespace:
    """A network namespace that lasts as long as the stack."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        holder = self._keep(["unshare", "-n", "sh", "-c", "echo; exec sleep 600"])
        holder.stdout.readline()
        self.pid = holder.pid
        self._enter = ["nsenter", "-n", "-t", str(self.pid)]

    def _keep(self, command: list[str]) -> subprocess.Popen:
        child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        self._stack.callback(child.wait)
        self._stack.callback(child.kill)
        return child

    def start(self, command: str) -> subprocess.Popen:
        return self._keep([*self._enter, *command.split()])

    def run(self, *lines: str) -> bytes:
        return subprocess.check_output([*self._enter, "sh", "-ec", "\n".join(lines)])


def open_tun(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", name.encode(), TUN_WITHOUT_HEADER))
    return device


def pauses(link: Table) -> list[tuple[float, float]]:
    """Return when the link carries nothing. They are the same in every run."""
    draw = random.Random(link["seed"])
    found = []
    now = 0.0
    while "pause" in link and now < link["seconds"]:
        start = now + draw.uniform(*link["between_pauses"])
        now = start + draw.uniform(*link["pause"])
        found.append((start, now))
    return found


def relay(link: Table, router: int, receivers: int, clients: list[subprocess.Popen]) -> None:
    """Carry packets both ways until the clients have ended."""
    draw = random.Random()
    paused = pauses(link)
    began = time.monotonic()
    on_the_way: dict[int, deque[tuple[float, bytes]]] = {router: deque(), receivers: deque()}
    while any(client.poll() is None for client in clients):
        now = time.monotonic() - began
        if now > link["seconds"] + PATIENCE:
            raise TimeoutError("iperf3 did not end")
        for device, packets in on_the_way.items():
            while packets and packets[0][0] <= now:
                os.write(device, packets.popleft()[1])
        due = min((packets[0][0] for packets in on_the_way.values() if packets), default=now + 0.1)
        for device in select.select([router, receivers], [], [], max(due - now, 0))[0]:
            packet = os.read(device, 2048)
            now = time.monotonic() - began
            if device == receivers:
                if draw.random() >= link.get("ack_loss", 0):
                    on_the_way[router].append((now + link["delay"], packet))
                continue
            resumes = next((end for start, end in paused if start <= now < end), now)
            is_data = len(packet) >= SMALLEST_DATA_PACKET
            lost = is_data and draw.random() < link["loss"][packet[15] - FIRST_HOST]
            if not lost and not (resumes > now and link.get("pauses_drop")):
                on_the_way[receivers].append((resumes + link["delay"], packet))


def connect(link: Table, minimums: list[float], senders: Namespace, receivers: Namespace) -> None:
    """Run in the router's namespace, once its two tun devices exist."""
    router = f"""
        ip link add senders type veth peer name eth0 netns {senders.pid}
        ip link set tun1 netns {receivers.pid}
        ip address add 198.51.100.1/24 dev senders
        ip link set senders up
        ip link set tun0 up
        ip route add 203.0.113.0/24 dev tun0
        sysctl -q net.ipv4.ip_forward=1
        tc qdisc add dev tun0 root tbf rate {link["rate"]}bps burst 1600 limit {link["buffer"]}"""
    subprocess.run(["sh", "-ec", router], check=True)
    hosts = range(FIRST_HOST, FIRST_HOST + len(minimums))
    receivers.run(
        "ip link set tun1 up; ip route add default dev tun1",
        *(f"ip address add 203.0.113.{host}/32 dev tun1" for host in hosts),
    )
    senders.run(
        "ip link set eth0 up; ethtool -K eth0 tso off gso off",
        *(f"sysctl -q net.ipv4.{setting}" for setting in link.get("sysctl", ())),
        *(
            f"ip address add 198.51.100.{host}/24 dev eth0; ip route add 203.0.113.{host} via 198.51.100.1 "
            f"src 198.51.100.{host} rto_min {1000 * minimum:g}ms"
            for host, minimum in zip(hosts, minimums, strict=True)
        ),
    )


def record(link: Table, minimums: list[float], capture: Path) -> Table:
    """Make one run, and return its totals. This process is the router, in a new namespace."""
    with ExitStack() as stack:
        senders = Namespace(stack)
        receivers = Namespace(stack)
        devices = open_tun("tun0"), open_tun("tun1")
        connect(link, minimums, senders, receivers)
        peers = [f"203.0.113.{FIRST_HOST + flow}" for flow in range(len(minimums))]
        for peer in peers:
            receivers.start(f"iperf3 --server --one-off --bind {peer} --port {IPERF_PORT}")
        raw = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "capture"
        tcpdump = senders.start(f"tcpdump -i eth0 -s 96 -Z root --immediate-mode -w {raw} tcp")
        time.sleep(2)
        options = f"--time {link['seconds']} --congestion {link['congestion']} --interval 0 --json"
        options += f" --length {link['write']} --bitrate {8 * link['pace']}"
        clients = [senders.start(f"iperf3 --client {peer} {options}") for peer in peers]
        relay(link, *devices, clients)
        tcpdump.terminate()
        tcpdump.wait()
        capture.write_bytes(gzip.compress(raw.read_bytes(), mtime=0))
        received = [json.load(client.stdout)["end"]["sum_received"] for client in clients]
        counters = json.loads(senders.run("nstat --json --ignore --noupdate --zeros"))["kernel"]
    per_sender = [round(flow["bytes"] / flow["seconds"]) for flow in received]
    return {
        "file": capture.name,
        "minimums": minimums,
        "goodput": sum(per_sender),
        "per_sender": per_sender,
        "timeouts": counters["TcpExtTCPTimeouts"],
    }


def in_own_namespace(link: Table, minimums: list[float], capture: Path) -> Table | None:
    """Return a run's totals, or None if it failed, as when iperf3 loses its own handshake."""
    order = json.dumps([link, minimums, str(capture)])
    done = subprocess.run(["unshare", "-n", sys.executable, __file__, "--run", order], stdout=subprocess.PIPE)
    return None if done.returncode else json.loads(done.stdout)


def main(folder: Path, names: list[str]) -> None:
    links = tomllib.loads(Path(__file__).with_name("tcp_links.toml").read_text())
    usual = links.pop("usual")
    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(AT_ONCE) as pool:
        started = {}
        for name in names or links:
            link = usual | links[name]
            today = link.get("minimums", [0.2] * len(link["loss"]))
            settings = [[factor * minimum for minimum in today] for factor in FACTORS]
            settings += [[factor * today[0], *today[1:]] for factor in FIRST_ALONE if len(today) > 1]
            runs = [
                pool.submit(in_own_namespace, link, minimums, folder / f"{name}.{number}.pcap.gz")
                for number, minimums in enumerate(settings)
            ]
            started[name] = link, runs
        for name, (link, runs) in started.items():
            found = {"link": link, "runs": [run.result() for run in runs if run.result()]}
            (folder / f"{name}.json").write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if sys.argv[1] == "--run":
        link, minimums, capture = json.loads(sys.argv[2])
        print(json.dumps(record(link, minimums, Path(capture))))
    else:
        main(Path(sys.argv[1]), sys.argv[2:])
