"""Draws docs/report.png from the openings of two real reports. It needs Chromium and the DejaVu fonts."""

import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from rich.console import Console
from rich.terminal_theme import MONOKAI, TerminalTheme
from rich.text import Text

ROOT = Path(__file__).resolve().parent.parent
CUT_BEFORE = {
    "analyze sample_traces/tcp_lossy.pcap.gz": "- It helps because",
    "analyze sample_traces/checkout.csv.gz": "What would it buy?",
}
COLOURS = [
    (0, 0, 0),
    (240, 113, 120),
    (120, 200, 130),
    (230, 192, 110),
    (97, 160, 230),
    (200, 130, 220),
    (95, 200, 215),
]
THEME = TerminalTheme((24, 28, 36), MONOKAI.foreground_color, [*COLOURS, (220, 220, 220)])
PAGE = """<meta charset="utf-8">
<style>pre {{font:12px/14px 'DejaVu Sans Mono';margin:0;flex:1}}</style>
<body style="margin:14px;display:flex;background:{background};color:{foreground}"><pre>{code}</pre>"""
NEXT_COLUMN = "NEXT_COLUMN"

environment = os.environ | {"FORCE_COLOR": "1", "COLUMNS": "80", "TERM": "xterm", "LC_ALL": "C.UTF-8"}
console = Console(record=True, width=80, file=io.StringIO())
for command, heading in CUT_BEFORE.items():
    report = subprocess.check_output(
        [sys.executable, "-m", "analyzer", *command.split()], cwd=ROOT, env=environment
    )
    text = Text.from_ansi(f"$ ipa-analyzer {command}\n\n{report.decode()}")
    console.print(text[: text.plain.index(heading)], NEXT_COLUMN, sep="", end="")
with tempfile.TemporaryDirectory() as folder:
    page = Path(folder) / "report.html"
    html = console.export_html(theme=THEME, code_format=PAGE, inline_styles=True)
    page.write_text(html.replace(NEXT_COLUMN, "</pre><pre>", 1).replace(NEXT_COLUMN, ""), encoding="utf-8")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    flags += [
        f"--user-data-dir={folder}/profile",
        "--window-size=1220,730",
        "--force-device-scale-factor=1.5",
    ]
    flags += [
        "--hide-scrollbars",
        f"--screenshot={ROOT / 'docs' / 'report.png'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    subprocess.run(["chromium", *flags, page.as_uri()], check=True, capture_output=True)
