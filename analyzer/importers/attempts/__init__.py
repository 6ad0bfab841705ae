"""From attempts in any order to a trace, in memory that does not grow with the log.

`gathered` numbers the frames' names and `endpoints`, splits the rows that hold `hidden` retries, and spools
them. `log` takes them in windows in order of start, drops `repeats`, settles how they ended (`lengths`,
`endings`), links `retries`, and spools them again. `rows` reads that whenever the trace is read.
"""
