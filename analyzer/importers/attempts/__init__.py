"""Makes a trace of attempts that come in any order, in memory that does not grow with the log.

`collector` numbers their names and `endpoints`, splits rows with `counted_retries`, and feeds the `sorter`.
`builder` takes them back in windows, in order of start. It drops `duplicates`, settles how they ended
(`reclassifying`, `late_replies`), links `retries`, and spools them. `rows` reads that spool as the trace.
"""
