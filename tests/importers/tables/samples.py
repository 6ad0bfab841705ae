"""Small tables, and the events that they mean."""

import math

from analyzer.trace.rows import NO_NODE, NO_SEQ, Event, concatenate

REQUESTS = """\
client,start_s,latency_ms,timed_out,size
zürich,0.5,12.5,false,1200
b,1.25,200,true,800
zürich,2,40,false,1500
"""
REQUEST_EVENTS = [
    (0.5, "tx", "zürich", 0, 1200),
    (0.5125, "ack", "zürich", 0, None),
    (1.25, "tx", "b", 1, 800),
    (1.45, "timeout", "b", 1, 0.2),
    (2, "tx", "zürich", 2, 1500),
    (2.04, "ack", "zürich", 2, None),
]


def events(trace):
    """Each row as (time, event, node, seq, its size or value), in time order."""
    rows = concatenate(list(trace.read())).in_time_order()
    found = []
    for time, event, node, seq, size, value in zip(*(column.tolist() for column in rows[:6]), strict=True):
        amount = size if event == Event.TX else None if math.isnan(value) else round(value, 9)
        name = None if node == NO_NODE else trace.nodes[node]
        found.append(
            (round(time, 9), Event(event).name.lower(), name, None if seq == NO_SEQ else seq, amount)
        )
    return found


def times(trace, event):
    return [row[0] for row in events(trace) if row[1] == event]


def warned(trace, *parts):
    return any(all(part in warning for part in parts) for warning in trace.warnings)
