"""Guesses the server of each earlier try, where a proxy's line names only the server of its last."""

import numpy as np
import polars as pl

UNNAMED = -2
"""Stands for the server of such a try."""
_MOST_SERVERS = 64
_SILENT_GAPS = 8
"""A server is silent if it answers nothing for so many of its mean gaps between attempts."""
_OF_LONGEST_SILENCE = 0.25
"""Its silence must also last this share of the longest silence of any server at that time."""


def assign_unnamed_servers(window: pl.DataFrame) -> pl.DataFrame:
    """Return the window with each `UNNAMED` replaced by a server that was silent around the try's start.

    Where several were, the tries go to each in turn, but not to the one at which the request ended.
    """
    if "server" not in window or not (window["server"] == UNNAMED).any():
        return window
    servers = window["server"].to_numpy(writable=True)
    starts = window["start"].to_numpy()
    answered = ~(window["timed_out"] | window["failed"]).to_numpy()
    last_server = window.select(pl.col("server").max().over("line")).to_series().to_numpy()
    for of_client in window.select("client").with_row_index().group_by("client").agg("index")["index"]:
        rows = of_client.to_numpy()
        unnamed = rows[servers[rows] == UNNAMED]
        servers[unnamed] = -1
        known = np.unique(servers[rows][servers[rows] >= 0])
        if not 0 < len(known) <= _MOST_SERVERS:
            continue
        by_server = (rows[servers[rows] == server] for server in known)
        silence = np.array([_silence(starts[tries], answered[tries], starts[unnamed]) for tries in by_server])
        longest = silence.max(axis=0)
        is_silent = silence >= np.minimum(longest, np.maximum(_OF_LONGEST_SILENCE * longest, _SILENT_GAPS))
        preferred = is_silent & (known[:, None] != last_server[unnamed])
        candidates = np.where(preferred.any(axis=0), preferred, is_silent)
        turn = np.arange(len(unnamed)) % candidates.sum(axis=0)
        servers[unnamed] = np.where(longest > 0, known[(candidates.cumsum(axis=0) > turn).argmax(axis=0)], -1)
    return window.with_columns(server=servers)


def _silence(starts: np.ndarray, answered: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the gap between a server's answered attempts around each time, in units of its mean gap.

    It is 0 before the server's first attempt and after its last.
    """
    bounds = np.r_[starts[0], starts[answered], starts[-1]]
    gaps = np.r_[0, np.diff(bounds), 0][bounds.searchsorted(times)]
    return np.asarray(gaps * len(starts) / max(starts[-1] - starts[0], 1e-9))
