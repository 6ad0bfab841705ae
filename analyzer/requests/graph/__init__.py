"""Call graphs: from the spans of distributed traces to a system that the engine replays.

A *visit* is a server span, and an *attempt* is a client span. A *call* is an attempt with its retries.
"""
