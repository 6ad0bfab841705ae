"""Records bulk flows of ns-3's TCP, whose minimum timeout is a floor, and reruns them at other minimums.

python record_ns3.py FOLDER      (it needs g++ and Debian's libns3-dev)

It writes what record_tcp.py writes.
"""

import json
import subprocess
import sys
from pathlib import Path

LINKS = {
    "ns3": {"flows": 3},
    "ns3_alone": {"flows": 1, "loss": 0.02},
    # Held out: the derivatives and ranges were not developed on those below.
    "ns3_quick_acks": {"flows": 2, "loss": 0.06, "ackDelay": 0.1},
    "ns3_far": {"flows": 5, "loss": 0.05, "delay": 0.04},
}
MINIMUMS = (1, 1, 1, 0.5, 0.5, 0.5, 2, 2, 2, 0.3, 0.25, 0.2, 0.2, 0.1)
MODULES = ("core", "network", "internet", "point-to-point", "applications")


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    program = folder.absolute() / "ns3_bulk"
    source = Path(__file__).with_name("ns3_bulk.cc")
    libraries = [f"-lns3-{module}" for module in MODULES]
    subprocess.run(["g++", "-std=c++17", source, "-o", program, *libraries], check=True)
    for name, link in LINKS.items():
        runs = []
        for number, minimum in enumerate(MINIMUMS):
            capture = folder / f"{name}.{number}.pcap"
            options = link | {"minimum": minimum, "RngRun": number + 1, "capture": capture}
            found = subprocess.check_output(
                [program, *(f"--{key}={value}" for key, value in options.items())]
            )
            runs.append({"file": capture.name, "minimums": [minimum] * link["flows"], **json.loads(found)})
        (folder / f"{name}.json").write_text(json.dumps({"link": link, "runs": runs}, indent=1) + "\n")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
