"""The records that the steps of reading a capture hand to each other."""

from typing import Any

from analyzer.support.jit import record_type

Record = Any
"""One element of a record array. Kernels change it in place."""

NONE = -1
"""No index."""

FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10

USUAL_TIMER = 0.18
"""Common stacks wait at least 200 ms, less a tick of their clock. A shorter timer needs more evidence."""
PROMPT = 0.002
"""A host answers an ACK within this time."""
LONGEST_ACK_DELAY = 0.2
"""Common receivers hold back the ACK of a lone packet for no longer."""
NEAR = 0.001
"""Two sightings of a packet within this time give the same timers and round trips."""
OUTGOING, DIRECTED, PASSING = 1, 2, 4
"""The low bits of a vantage. If the link is `DIRECTED`, it says which way a frame went, and for whom."""
LINUX, WINDOWS, OTHER_STACK = 1, 2, 3
"""What a SYN says of the system that sent it. 0 is unknown."""


FRAME = record_type(
    nanoseconds="i8",
    start="i8",  # Where its bytes lie in the chunk.
    captured="i8",
    wire="i8",  # Its length before the snap length cut it.
    link="i4",
    interface="i4",
)

PACKET = record_type(  # What a frame holds, if that is not plainly TCP.
    nanoseconds="i8",
    ip="i8",  # Where the IP header lies in the chunk, if there is one,
    start="i8",  # where the content starts,
    end="i8",  # and where it ends: as captured,
    wire_end="i8",  # and as sent.
    network="i8",
    frame="i4",
    kind="i4",  # See `protocols`.
    interface="i4",
    vantage="u4",
)

SEGMENT = record_type(
    nanoseconds="i8",
    time="f8",  # Seconds after the origin. Set by the clock.
    source_high="i8",  # IPv4 addresses are mapped into IPv6.
    source_low="i8",
    target_high="i8",
    target_low="i8",
    network="i8",  # Stands for its VLANs and tunnels, or is 0. See `tunnels.network_name`.
    fingerprint="i8",  # A hash of what NAT, routers and offload leave alone.
    seq="u4",
    ack="u4",
    payload="i4",
    stamp="u4",  # The timestamp option's value, and its echo.
    echo="u4",
    sack="(4,2)u4",
    vantage="u4",  # Differs between sightings of one packet on two interfaces or two sides of a router.
    flow="i4",  # Twice the connection's number, plus the direction. Set by the connection table.
    reaction="f4",  # Its sender's, at that moment. Set by `vantage`, as is the next.
    handshake="f4",  # Seconds since the SYN that it answers, or 0.
    waited="f4",  # For a SYN or a FIN, seconds since its sender's timer started. Set by the tracker.
    source_port="u2",
    target_port="u2",
    ip_id="u2",
    window="u2",
    interface="u2",
    control="u1",  # TCP's flags.
    sacks="u1",
    ttl="u1",
    stack="u1",  # For a SYN.
    skips_id="?",  # Its IP ID shows that its sender's last packet was not seen. Set by `vantage`.
    # Set by the tracker.
    fresh="?",  # It carries data that had not been seen.
    advances="?",  # It acknowledges new data,
    settles="?",  # and leaves none in flight.
    pending="?",  # For a FIN, whether its sender had data in flight.
    stamped="?",
    options_cut="?",  # By the snap length.
    refuses_sack="?",  # A SYN whose options are whole and do not permit SACK.
)

SENDER = record_type(
    # Sequence numbers, unwrapped.
    first_byte="i8",
    forgotten="i8",  # The pieces below it have been dropped.
    unacked="i8",
    high="i8",
    highest_ack="i8",  # It may lie beyond the data that was seen.
    watched="i8",  # From here on, acknowledged bytes should have been seen.
    unseen="i8",  # How many were not.
    # Times.
    armed="f8",  # When the retransmission timer last started.
    last_sent="f8",
    last_resent="f8",
    last_heard="f8",  # The last ACK that told it anything.
    last_seen="f8",
    last_control="f8",  # Its last SYN or FIN.
    last_fin="f8",
    overacked="f8",  # When an ACK last covered data that had not been seen.
    possible_probe="f8",  # New data sent into a silence.
    newest_sacked="f8",  # When the latest piece that was SACKed had been sent.
    echo_since="f8",  # When the timestamp passed that it has yet to echo.
    last_stale="f8",  # Its last segment without that echo.
    # Seconds from the capture point to the receiver and back, and to the sender and back.
    trip="f4",
    least_trip="f4",
    reaction="f4",
    least_reaction="f4",
    lag_sum="f4",  # Of lower bounds on `reaction`.
    lags="i4",
    # Its pieces are pieces[oldest:stop], of which [head:stop] await an ACK. Its room ends at limit.
    oldest="i4",
    head="i4",
    stop="i4",
    limit="i4",
    expected="i4",  # Its segments with payload in the batch at hand.
    last_resend="i4",
    duplicate_acks="i4",
    gaps_filled="i4",
    doubted="i4",  # One more than its resend of acknowledged data that the next echo will explain.
    strays="i4",
    id_steps="i4",  # Its packets whose IP ID follows the last one's, less those whose ID does not.
    options_cut="i8",
    transmissions="i8",
    duplicates="i8",
    rows="i8",
    awaited_echo="u4",
    last_stamp="u4",  # Its latest, as far as `vantage` has read,
    passed_stamp="u4",  # and as far as the tracker has.
    ack_stamp="u4",  # Of the last ACK of its new data.
    ack_vantage="u4",  # Where the ACK was seen that last advanced.
    last_ack="u4",  # The latest that it sent.
    window="u2",
    ack_ip_id="u2",
    first_ip_id="u2",
    next_ip_id="u2",
    fins="u1",  # Bare ones, up to two.
    stack="u1",
    opened="?",  # It sent the connection's first SYN.
    control="u1",  # The SYN and FIN flags that it has sent.
    started="?",
    heard="?",
    varies_ip_id="?",
    awaits_echo="?",
    awaits_handshake="?",
    no_sack="?",
    hears_dsack="?",
    sacked="?",  # Its latest ACK showed a hole.
    closed="?",
)

_COPY = {"start": "i8", "end": "i8", "sent": "f8", "attempt": "i8", "stamp": "u4", "vantage": "u4"}

PIECE = record_type(  # The first transmission of a range of bytes.
    **_COPY,
    sacked_to="i8",  # A SACK block from here to there has been dealt with.
    resend="i4",  # The newest resend that starts in it.
    ip_id="u2",
    acked="?",
    resent="?",
)

RESEND = record_type(  # Any later transmission, and the evidence on whether it was needed.
    **_COPY,
    earlier_attempt="i8",
    acked="f8",  # When its first byte was acknowledged, or NaN.
    timer="f8",  # Seconds since the timer started,
    quiet="f8",  # since an ACK told the sender anything,
    idle="f8",  # and since it last sent. These and the next four are as in its SENDER at that moment.
    unacked="i8",
    high="i8",
    trip="f4",
    reaction="f4",
    flow="i4",
    earlier="i4",  # The resend that it repeats, or NONE if it repeats a piece.
    older="i4",  # The next in its piece's list.
    earlier_stamp="u4",
    echo="u4",
    ack_stamp="u4",
    ip_id="u2",
    cause="i1",
    heard="?",
    after_duplicate_ack="?",
    after_sack="?",
    after_possible_probe="?",
    after_fin_probe="?",
    alone="?",  # It repeats the only packet in flight.
    already_acked="?",
    ack_lost="?",  # The first ACK for it reported a duplicate, or the sender never echoed an earlier ACK.
    ack_skips_id="?",
    old_echo="?",
    own_echo="?",
    too_soon="?",
    dsacked="?",
    overtaken="?",
    followed="?",
)

ROW = record_type(time="f8", attempt="i8", flow="i4", payload="i4")
"""A piece's `tx` row or, with no payload, the `ack` row of a piece that was never resent."""

TALLY = record_type(attempts="i8", resends="i8", rows="i8", moves="i8")
