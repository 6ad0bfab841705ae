"""Records KCP, CoAP, SIP, RADIUS and TFTP over the links of udp_links.toml, and reruns at other timeouts.

python record_udp.py FOLDER [LINK...]      (as root)

It needs SIPp, radclient, atftp, atftpd and requirements.txt, and what record_tcp.py needs for its namespaces
and its link. The first run's capture is kept.
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from record_tcp import Namespace, Table, connect, open_tun, relay

HERE = Path(__file__).resolve().parent
AT_ONCE = int(os.environ.get("AT_ONCE", 10))
START_UP = 3.0


def fade(link: Table) -> None:
    began = time.monotonic()
    for start, end, share in link["fades"]:
        for moment, rate in ((start, share * link["rate"]), (end, link["rate"])):
            time.sleep(max(began + moment - time.monotonic(), 0))
            shaping = (
                f"tc qdisc change dev tun0 root tbf rate {rate:.0f}bps burst 1600 limit {link['buffer']}"
            )
            subprocess.run(shaping.split(), check=True)


def record(link: Table, capture: Path | None) -> Table:
    """Make one run, and return its totals. This process is the router, in a new namespace."""
    with ExitStack() as stack:
        os.chdir(stack.enter_context(tempfile.TemporaryDirectory()))
        senders = Namespace(stack)
        receivers = Namespace(stack)
        devices = open_tun("tun0"), open_tun("tun1")
        connect(link, link["timeouts"], senders, receivers)
        program = f"{sys.executable} {HERE / 'udp_programs.py'}"
        table = json.dumps(link, separators=(",", ":"))
        receivers.start(f"{program} receive {table}")
        tcpdump = senders.start(f"tcpdump -i eth0 -s {link['snap']} -Z root --immediate-mode -w capture udp")
        time.sleep(START_UP)
        client = senders.start(f"{program} send {table}")
        threading.Thread(target=fade, args=[link], daemon=True).start()
        relay(link | {"seed": 0, "loss": [link["loss"]] * len(link["timeouts"])}, *devices, [client])
        tcpdump.terminate()
        tcpdump.wait()
        if capture:
            capture.write_bytes(gzip.compress(Path("capture").read_bytes(), mtime=0))
        queue = json.loads(subprocess.check_output(["tc", "-s", "-j", "qdisc", "show", "dev", "tun0"]))[0]
        timeouts = [round(1000 * timeout) for timeout in link["timeouts"]]
        return {"timeouts_ms": timeouts, **json.load(client.stdout), "link_drops": queue["drops"]}


def in_own_namespace(link: Table, factor: float, capture: Path | None) -> Table:
    scaled = link | {"timeouts": [factor * timeout for timeout in link["timeouts"]]}
    order = json.dumps([scaled, capture and str(capture)])
    return json.loads(subprocess.check_output(["unshare", "-n", sys.executable, __file__, "--run", order]))


def main(folder: Path, names: list[str]) -> None:
    links = tomllib.loads((HERE / "udp_links.toml").read_text())
    usual = links.pop("usual")
    folder.mkdir(parents=True, exist_ok=True)
    results = folder / "expected.json"
    expected = json.loads(results.read_text()) if results.exists() else {}
    with ThreadPoolExecutor(AT_ONCE) as pool:
        started = {}
        for name in names or links:
            link = usual | links[name]
            runs = [
                pool.submit(in_own_namespace, link, factor, None if rerun else folder / f"{name}.pcap.gz")
                for rerun, factor in enumerate(link.pop("factors"))
            ]
            started[name] = link, runs
        for name, (link, runs) in started.items():
            base, *reruns = (run.result() for run in runs)
            expected[name] = {"files": [f"{name}.pcap.gz"], "settings": link, "base": base, "reruns": reruns}
            results.write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if sys.argv[1] == "--run":
        link, capture = json.loads(sys.argv[2])
        print(json.dumps(record(link, capture and Path(capture))))
    else:
        main(Path(sys.argv[1]).resolve(), sys.argv[2:])
