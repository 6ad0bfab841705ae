"""Distributed traces.

Each of the `formats` decodes its spans into a `SpanBatch`, and `conventions` reads what their attributes say.
`repair` turns the one table of all spans into visits and attempts, and `flat` makes a trace of those.
"""
