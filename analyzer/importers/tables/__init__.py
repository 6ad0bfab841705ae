"""Tables of events or of requests, as CSV, TSV, JSON Lines, a workbook, Parquet or a frame in memory.

A format's module gives `Sheet`s of raw cells; `events` or `requests` reads what they mean.
"""
