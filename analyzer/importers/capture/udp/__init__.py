"""Protocols over UDP that resend on a timer. Each is one description in `formats`.

    PACKET ─recognition, datagrams─▶ Message ┬─lookups, new_ids────────┬─▶ UdpAttempt ─recording─▶ rows
                                             └─transfers, copies, fast─┘

Domain names, SIP addresses and other payload are kept only as hashes, and none reaches the trace.
"""
