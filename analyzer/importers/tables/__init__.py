"""Tables of events or of requests, as CSV, TSV, JSON Lines, a workbook, Parquet or a frame in memory.

`delimited`, `json_lines` and `typed` split a file into `Chunk`s of raw cells, and `layout` says which role
each column plays. `events` or `requests` then parses the cells, and `reader` makes a trace of the result.
"""
