"""The two ends that record_udp.py runs. The senders print their own software's counters, as JSON.

python udp_programs.py send|receive LINK      (LINK is a table of udp_links.toml, as JSON)
"""

import asyncio
import csv
import json
import logging
import re
import select
import socket
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

Table = dict[str, Any]

KCP_PORT = 7100
RADIUS_PORT = 1812
SECRET = "testing"
RADIUS_REQUESTS = 300
TFTP_BYTES = 100_000


def hosts(link: Table) -> list[tuple[str, str, float]]:
    """Return each sender's address, its peer's, and its timeout."""
    return [
        (f"198.51.100.{host}", f"203.0.113.{host}", timeout)
        for host, timeout in enumerate(link["timeouts"], 11)
    ]


def run_kcp(link: Table, sending: bool) -> Table:
    from siokcp import KCPConnection

    sessions = {}
    queued = Counter()
    for number, (sender, receiver, timeout) in enumerate(hosts(link), 1):
        udp = socket.socket(type=socket.SOCK_DGRAM)
        here, there = (sender, receiver) if sending else (receiver, sender)
        udp.bind((here, KCP_PORT))
        kcp = KCPConnection(number, lambda data, udp=udp, to=(there, KCP_PORT): udp.sendto(data, to), print)
        kcp.nodelay(**link["mode"])
        kcp.setmtu(link["size"] + 24)
        kcp.wndsize(link["window"], 256)
        kcp.rx_minrto = kcp.rx_rto = round(1000 * timeout)
        sessions[udp] = kcp
    began = time.monotonic()
    while (now := time.monotonic() - began) < link["seconds"] or not sending:
        for kcp in sessions.values():
            while sending and kcp.waitsnd() < 2 * link["window"]:
                kcp.send(bytes(link["size"]))
                queued[kcp] += 1
            while kcp.peeksize() > 0:
                kcp.next_event()
            kcp.update(round(1000 * now))
        due = min(kcp.ts_flush for kcp in sessions.values()) / 1000
        for udp in select.select(sessions, [], [], max(due - now, 0))[0]:
            sessions[udp].receive_data(udp.recv(2048))
    acked = [(queued[kcp] - kcp.waitsnd()) * link["size"] for kcp in sessions.values()]
    return {
        "goodput": round(sum(acked) / link["seconds"]),
        "node_goodput": [round(size / link["seconds"]) for size in acked],
        "timeouts": sum(kcp.xmit for kcp in sessions.values()),
    }


async def send_coap(link: Table) -> Table:
    import aiocoap

    completed = Counter()
    failed = Counter()

    async def device(receiver: str, timeout: float) -> None:
        context = await aiocoap.Context.create_client_context(transports=["simple6"])
        tuning = type("Tuning", (aiocoap.TransportTuning,), {"ACK_TIMEOUT": timeout})()
        while True:
            message = aiocoap.Message(
                code=aiocoap.PUT,
                uri=f"coap://{receiver}/d",
                payload=bytes(link["size"]),
                transport_tuning=tuning,
            )
            try:
                await context.request(message, handle_blockwise=False).response
                completed[receiver] += 1
            except aiocoap.error.Error:
                failed[receiver] += 1
            await asyncio.sleep(link["idle"])

    devices = [device(peer, timeout) for _ in range(link["devices"]) for _, peer, timeout in hosts(link)]
    await asyncio.wait(map(asyncio.create_task, devices), timeout=link["seconds"])
    per_node = [completed[peer] for _, peer, _ in hosts(link)]
    return {"completed": sum(per_node), "node_completed": per_node, "failed": failed.total()}


async def receive_coap(link: Table) -> None:
    import aiocoap.resource

    class Sink(aiocoap.resource.Resource):
        async def render_put(self, request: aiocoap.Message) -> aiocoap.Message:
            return aiocoap.Message(code=aiocoap.CHANGED)

    site = aiocoap.resource.Site()
    site.add_resource(["d"], Sink())
    for _, receiver, _ in hosts(link):
        await aiocoap.Context.create_server_context(site, (receiver, 5683), transports=["simplesocketserver"])
    await asyncio.Event().wait()


def start(command: str) -> subprocess.Popen:
    """Start a program, which ends with this one, even if that is killed."""
    words = ["setpriv", "--pdeathsig", "KILL", *command.split()]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def send_sip(link: Table) -> Table:
    scenario = subprocess.run(["sipp", "-sd", "uac"], capture_output=True, text=True).stdout
    for sender, _, timeout in hosts(link):
        Path(f"{sender}.xml").write_text(scenario.replace('retrans="500"', f'retrans="{1000 * timeout:.0f}"'))
    clients = [
        start(
            f"sipp -sf {sender}.xml {receiver} -i {sender} -p 5060 -r {link['calls']} -l 100000 "
            f"-nostdin -trace_stat -fd 1 -stf {sender}.csv"
        )
        for sender, receiver, _ in hosts(link)
    ]
    time.sleep(link["seconds"] + 0.3)
    for client in clients:
        client.kill()
    tables = [Path(f"{sender}.csv").read_text().splitlines() for sender, _, _ in hosts(link)]
    last = [list(csv.DictReader(lines, delimiter=";"))[-1] for lines in tables]
    columns = {
        "calls": "TotalCallCreated",
        "completed": "SuccessfulCall(C)",
        "failed": "FailedCall(C)",
        "retransmissions": "Retransmissions(C)",
    }
    return {key: sum(int(row[column]) for row in last) for key, column in columns.items()}


def receive_sip(link: Table) -> None:
    for server in [start(f"sipp -sn uas -i {receiver} -p 5060 -nostdin") for _, receiver, _ in hosts(link)]:
        server.communicate()


def send_radius(link: Table) -> Table:
    """Send more requests than there are ids."""
    ((_, server, timeout),) = hosts(link)
    Path("requests").write_text("".join(f"User-Name = user{number}\n\n" for number in range(RADIUS_REQUESTS)))
    output = start(f"radclient -f requests -p 1 -t {timeout} {server} auth {SECRET}").communicate()[0]
    return {
        "attempts": len(re.findall("(?m)^Sent", output)),
        "answered": output.count("Received Access-Accept"),
    }


def receive_radius(link: Table) -> None:
    from pyrad import dictionary, packet

    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind((hosts(link)[0][1], RADIUS_PORT))
    while True:
        request, client = udp.recvfrom(4096)
        parsed = packet.AuthPacket(packet=request, secret=SECRET.encode(), dict=dictionary.Dictionary())
        udp.sendto(parsed.CreateReply().ReplyPacket(), client)


def send_tftp(link: Table) -> Table:
    ((_, server, timeout),) = hosts(link)
    Path("image").write_bytes(bytes(TFTP_BYTES))
    options = ["--option", "blksize 1024", "--tftp-timeout", str(timeout)]
    subprocess.run(
        ["atftp", *options, "-p", "-l", "image", "-r", "copy", server], capture_output=True, check=True
    )
    return {"bytes": Path("copy").stat().st_size}


def receive_tftp(link: Table) -> None:
    start(f"atftpd --daemon --no-fork --user root --group root {Path.cwd()}").communicate()


PROGRAMS = {
    "kcp": (lambda link: run_kcp(link, sending=True), lambda link: run_kcp(link, sending=False)),
    "coap": (lambda link: asyncio.run(send_coap(link)), lambda link: asyncio.run(receive_coap(link))),
    "sip": (send_sip, receive_sip),
    "radius": (send_radius, receive_radius),
    "tftp": (send_tftp, receive_tftp),
}

if __name__ == "__main__":
    logging.disable()
    table = json.loads(sys.argv[2])
    send, receive = PROGRAMS[table["program"]]
    print(json.dumps(send(table) if sys.argv[1] == "send" else receive(table)))
