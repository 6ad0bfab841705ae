"""Protocols over UDP that resend on a timer. Each is one description in `formats`.

    PACKET ─recognition, datagrams─▶ Message ┬─lookups, new_ids────────┬─▶ Attempt ─trace─▶ rows
                                             └─transfers, copies, fast─┘

Names, addresses of users and other payload are kept only as hashes, and none reaches the trace.
"""
