"""From attempts in any order to a trace, in memory that does not grow with the log.

    frames ─spool─▶ windows in order of start ─endings, retries─▶ spool ─timers, rows─▶ trace rows

`log` runs these steps. The last is run again whenever the trace is read.
"""
