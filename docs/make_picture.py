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
COMMANDS = ("analyze sample_traces/tcp_lossy.pcap.gz", "analyze sample_traces/checkout.csv.gz")
MOST_LINES = 50
"""Each report is cut after the last paragraph that fits."""
LINE_PIXELS, MARGIN_PIXELS, WIDTH_PIXELS = 14, 14, 1220
COLOURS = [
    (0, 0, 0),
    (240, 113, 120),
    (120, 200, 130),
    (230, 192, 110),
    (97, 160, 230),
    (200, 130, 220),
    (95, 200, 215),
    (220, 220, 220),
]
THEME = TerminalTheme((24, 28, 36), MONOKAI.foreground_color, COLOURS)
PAGE = f"""<meta charset="utf-8">
<style>pre {{font:12px/{LINE_PIXELS}px 'DejaVu Sans Mono';margin:0;flex:1}}</style>
<body style="margin:{MARGIN_PIXELS}px;display:flex;background:{THEME.background_color.hex};
color:{THEME.foreground_color.hex}">"""


def column(command: str) -> str:
    """Return the command and the opening of its report, as HTML."""
    environment = os.environ | {"FORCE_COLOR": "1", "COLUMNS": "80", "TERM": "xterm", "LC_ALL": "C.UTF-8"}
    report = subprocess.check_output(
        [sys.executable, "-m", "analyzer", *command.split()], cwd=ROOT, env=environment
    )
    lines = f"$ ipa-analyzer {command}\n\n{report.decode()}".splitlines()
    opening = "\n".join(lines[: MOST_LINES + 2]).rpartition("\n\n")[0]
    console = Console(record=True, width=80, file=io.StringIO())
    console.print(Text.from_ansi(opening))
    return console.export_html(theme=THEME, code_format="<pre>{code}</pre>", inline_styles=True)


def screenshot(html: str, picture: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        page.write_text(html, encoding="utf-8")
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            f"--user-data-dir={folder}/profile",
            f"--window-size={WIDTH_PIXELS},{MOST_LINES * LINE_PIXELS + 2 * MARGIN_PIXELS}",
            "--force-device-scale-factor=1.5",
            "--hide-scrollbars",
            f"--screenshot={picture}",
        ]
        if os.geteuid() == 0:
            flags.append("--no-sandbox")  # Chromium refuses to run as root without it.
        subprocess.run(["chromium", *flags, page.as_uri()], check=True, capture_output=True)


if __name__ == "__main__":
    screenshot(PAGE + "".join(map(column, COMMANDS)), ROOT / "docs" / "report.png")
