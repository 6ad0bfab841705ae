"""DNS over UDP, read as a log of requests: a query and its resends are a request and its attempts.

    PACKET ─messages─▶ Message ─attempts─▶ Attempt ─resends─▶ linked Attempt ─trace─▶ rows

A queried name is kept only as a hash, and none reaches the trace.
"""
