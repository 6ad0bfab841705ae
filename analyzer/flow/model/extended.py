"""The flow model without the paper's Assumptions 1 to 3, exactly, from event to event.

Between events all rates are linear in time. Over h seconds, the head of each stream that waits moves by its
`speed` times one common s, where the link's time is shared out:

    idle h − crowding h² / 2 = load s + load_growth s² / 2

The left side is what the streams that do not wait leave over. Each event is a line in (h, s), so its time is
the root of a quadratic. `streams.py` describes the records, and how their numbers carry derivatives.
"""

import cmath
import heapq
from typing import Any, NamedTuple

import numpy as np

from analyzer.flow.model.steps import making_step, step
from analyzer.flow.model.streams import NONE, STOPPED, TINY, Happening, Run
from analyzer.support.jit import kernel

DONE, OUT_OF_ROOM, TOO_MANY = range(3)
_NEVER = complex(np.inf, 0.0)
_NOISE = 1e-9
"""Rates that differ by less than this share are taken to be equal."""
_START, _END, _RATE_JUMP, _DEMAND_JUMP, _CAPACITY_JUMP, _BUSY_START, _BUSY_END, _OVERFLOW_START = range(8)
_OVERFLOW_END, _BACKLOG_START, _BACKLOG_END, _RATE_LIMIT, _HEAD_JUMP, _RETRY_JUMP = range(8, 14)
_WAIT_PASSES, _WAIT_RETURNS, _LATE_START, _LATE_END, _HEAD_MEETS_LOSS, _LAG_MEETS_LOSS = range(14, 20)
_BLOCK_END, _CLOCK_SET, _OUTSIDE, _SAMPLE = range(20, len(Happening))


class _Shares(NamedTuple):
    """The coefficients of the equation above; whether any stream waits; and α − B, with its growth."""

    idle: complex
    crowding: float
    load: complex
    load_growth: float
    busy: bool
    net: complex
    net_growth: float


class _Next(NamedTuple):
    h: complex
    s: complex
    kind: int
    stream: int


@step
def _rise(amount: complex, speed: complex, growth: float) -> complex:
    """The x ≥ 0 at which speed x + growth x² / 2 passes `amount` on its way up."""
    square = speed * speed + 2 * growth * amount
    if amount.real == np.inf or (growth <= 0 and (speed.real <= 0 or square.real <= 0)):
        return _NEVER
    if square.real <= 0:
        return 0j
    root = cmath.sqrt(square)
    x = 2 * amount / (root + speed) if speed.real > 0 else (root - speed) / growth
    return complex(max(x.real, 0.0), x.imag)


@step
def _meet(shares: _Shares, a: float, b: float, c: complex) -> tuple[complex, complex]:
    """The (h, s) at which a h + b s passes c on its way up."""
    idle, crowding, load, load_growth = shares[:4]
    if c.real == np.inf or (b == 0 and a <= 0):
        return _NEVER, _NEVER
    leaps = load.real == 0 and load_growth == 0  # Nothing was sent there, so the heads take no time.
    if b == 0:
        h = complex(max(c.real, 0.0), c.imag) / a
        return h, 0j if leaps else _rise((idle - crowding * h / 2) * h, load, load_growth)
    s, slope, side = c / b, -a / b, 1.0 if b > 0 else -1.0
    if leaps:
        return (0j, complex(max(s.real, 0.0), s.imag)) if b > 0 else (_NEVER, _NEVER)
    speed = idle - (load + load_growth * s) * slope
    if abs(speed.real) < _NOISE and c.real == 0:  # A wait that has just begun only touches the line.
        return _NEVER, _NEVER
    growth = crowding + load_growth * slope**2
    h = _rise(side * (load + load_growth * s / 2) * s, side * speed, -side * growth)
    if h.real == np.inf or (s + slope * h).real < -_NOISE * (abs(s.real) + 1):
        return _NEVER, _NEVER
    return h, s + slope * h


@step
def _sooner(best: _Next, shares: _Shares, a: float, b: float, c: complex, kind: int, stream: int) -> _Next:
    if b == 0 and c.real > a * best.h.real:
        return best
    h, s = _meet(shares, a, b, c)
    wins = h.real < best.h.real or (h.real == best.h.real and s.real < best.s.real)
    return _Next(h, s, kind, stream) if wins else best


@step
def _rate_at(piece: Any, time: complex) -> complex:
    return piece["rate"] + piece["growth"] * (time - piece["time"])


@step
def _piece_end(pieces: np.ndarray, index: int) -> complex:
    return pieces[pieces[index]["next"]]["time"] if pieces[index]["next"] != NONE else _NEVER


@step
def _note(run: Run, kind: int, node: int) -> None:
    link = run.link[0]
    if link["logged"] < len(run.log):
        entry = run.log[link["logged"]]
        entry["queued"] = max(link["queued"].real, 0.0)
        entry["time"], entry["kind"], entry["node"] = link["now"], kind, node
        for stream in run.streams:
            entry["wait"] = max(entry["wait"], (link["now"] - stream["head"]).real)
        link["logged"] += 1


@step
def _turn(run: Run, node: int, kind: int) -> None:
    """The paper's policies π₁ and π₂."""
    stream = run.streams[node]
    if stream["backed_off"] != (kind == _START):
        stream["backed_off"] = kind == _START
        if kind == _START:
            stream["allowed"] = stream["floor"] + stream["backoff"] * stream["allowed"]
            run.books.periods[run.link[0]["block"], node] += 1
        _note(run, kind, node)


@step
def _set_retries(run: Run) -> None:
    """γ: all that was sent one timeout ago if that is late, or else the part of it that was lost."""
    link, pieces = run.link[0], run.pieces
    for index, stream in enumerate(run.streams):
        loss, then = run.losses[stream["lag_loss"]], link["now"] - stream["timeout"]
        while not stream["timing_out"] and _piece_end(pieces, stream["lag_piece"]).real <= then.real:
            stream["lag_piece"] = pieces[stream["lag_piece"]]["next"]
        piece, share = pieces[stream["lag_piece"]], 1 + 0j if stream["late"] else 0j
        if loss["full"] and not stream["late"] and _rate_at(loss, then).real > loss["capacity"]:
            share = 1 - loss["capacity"] / _rate_at(loss, then)
        stream["retry"], stream["retry_growth"] = share * _rate_at(piece, then), share.real * piece["growth"]
        if stream["timing_out"] != (stream["late"] or loss["full"]):
            stream["timing_out"] = not stream["timing_out"]
            if stream["timing_out"]:
                stream["opened"] = link["now"]
            else:
                stream["closed"] = link["now"]
            if index == stream["node"] and not link["guided"]:
                _turn(run, index, _START if stream["timing_out"] else _END)


@step
def _set_rates(run: Run) -> None:
    """α, by the paper's equations for ψ and α. A stream's history gains a piece where its law changes."""
    link = run.link[0]
    for index, stream in enumerate(run.streams):
        rate, growth = 0j, 0.0
        if stream["fed_by"] != NONE:
            rate, growth = (
                run.streams[stream["fed_by"]]["retry"],
                run.streams[stream["fed_by"]]["retry_growth"],
            )
        if index == stream["node"]:
            stream["allowed_growth"] = 0.0 if stream["backed_off"] else stream["ramp"]
            if stream["allowed"].real >= stream["max_rate"]:
                stream["allowed"], stream["allowed_growth"] = stream["max_rate"], 0.0
            if stream["demand"] < np.inf:
                rate += stream["demand"]
                stream["excess"], stream["excess_growth"] = (
                    rate - stream["allowed"],
                    growth - stream["allowed_growth"],
                )
                if abs(stream["excess"].real) <= _NOISE * rate.real:
                    stream["excess"] = complex(0.0, stream["excess"].imag)
                if stream["excess"].real > 0 and not stream["backlogged"]:
                    stream["backlogged"] = True
                    _note(run, _BACKLOG_START, index)
            if stream["backlogged"]:
                rate, growth = stream["allowed"], stream["allowed_growth"]
        last = run.pieces[stream["last_piece"]]
        before = _rate_at(last, link["now"])
        leaps = abs((rate - before).real) > _NOISE * (abs(rate.real) + _NOISE * link["largest"])
        if leaps or growth != last["growth"]:
            piece = run.pieces[link["pieces"]]
            piece["time"], piece["rate"], piece["growth"], piece["next"] = link["now"], rate, growth, NONE
            piece["leaps"], last["next"], stream["last_piece"] = leaps, link["pieces"], link["pieces"]
            link["pieces"] += 1
        stream["rate"], stream["growth"] = rate, growth


@step
def _share_link(run: Run) -> _Shares:
    """The paper's Theorem 1, or its Remark 1. While the buffer is full, it admits what the link serves."""
    link = run.link[0]
    idle, crowding, load, load_growth, busy, total, growth = 1 + 0j, 0.0, 0j, 0.0, False, 0j, 0.0
    for stream in run.streams:
        own = run.streams[stream["node"]]["own_capacity"]
        capacity, weight = own if own else link["capacity"] / stream["cost"], 1 / link["largest"]
        stream["speed"] = capacity * weight * (capacity * weight > 1e3 * STOPPED)
        if not link["proportional"]:
            stream["speed"], weight = 1.0, 1 / capacity
        total, growth = total + stream["cost"] * stream["rate"], growth + stream["cost"] * stream["growth"]
        if stream["waiting"]:
            piece, busy = run.pieces[stream["head_piece"]], True
            load += weight * _rate_at(piece, stream["head"])
            load_growth += weight * stream["speed"] * piece["growth"]
        else:
            stream["head_piece"] = stream["last_piece"]
            idle, crowding = idle - stream["rate"] / capacity, crowding + stream["growth"] / capacity
    if link["full"] and total.real < link["capacity"]:
        link["full"] = False
        _note(run, _OVERFLOW_END, NONE)
    last = run.losses[link["last_loss"]]
    same = last["growth"] == growth and last["capacity"] == link["capacity"]
    same = same and abs((_rate_at(last, link["now"]) - total).real) <= _NOISE * total.real
    if link["full"] != last["full"] or (link["full"] and not same):
        link["last_loss"] += 1
        loss = run.losses[link["last_loss"]]
        loss["time"], loss["rate"], loss["growth"] = link["now"], total, growth
        loss["capacity"], loss["full"] = link["capacity"], link["full"]
    if not busy:
        link["head_loss"], link["queued"] = link["last_loss"], 0j
    elif run.losses[link["head_loss"]]["full"]:
        load, load_growth = complex(run.losses[link["head_loss"]]["capacity"] / link["capacity"]), 0.0
    return _Shares(idle, crowding, load, load_growth, busy, total - link["capacity"], growth)


@step
def _next_of_link(run: Run, shares: _Shares, best: _Next) -> _Next:
    """Of the streams that do not wait, the slowest is the next to."""
    link, streams, slowest = run.link[0], run.streams, NONE
    for index, stream in enumerate(streams):
        counts = not stream["waiting"] and (
            shares.load.real > 0 or stream["rate"].real > 0 or stream["growth"] > 0
        )
        if counts and (slowest == NONE or stream["speed"] < streams[slowest]["speed"]):
            slowest = index
    if slowest != NONE:
        speed = streams[slowest]["speed"] if shares.busy else 1.0
        room = speed * shares.idle - shares.load
        if room.real < -_NOISE:
            best = _sooner(best, shares, 1.0, 0.0, 0j, _BUSY_START, slowest)
        else:
            best = _sooner(
                best, shares, speed * shares.crowding, shares.load_growth, room, _BUSY_START, slowest
            )
    if shares.busy and not link["full"] and link["buffer"] < np.inf:
        filled = _rise(link["buffer"] - link["queued"], shares.net, shares.net_growth)
        best = _sooner(best, shares, 1.0, 0.0, filled, _OVERFLOW_START, NONE)
    if link["head_loss"] < link["last_loss"]:
        way = run.losses[link["head_loss"] + 1]["time"] - streams[0]["head"]
        best = _sooner(best, shares, 0.0, 1.0, way, _HEAD_MEETS_LOSS, NONE)
    return best


@step
def _next_of_stream(run: Run, index: int, shares: _Shares, best: _Next) -> _Next:
    link, stream = run.link[0], run.streams[index]
    then, speed, wait = link["now"] - stream["timeout"], stream["speed"], link["now"] - stream["head"]
    if stream["waiting"]:
        room = stream["timeout"] - stream["delay"] - wait
        way = _piece_end(run.pieces, stream["head_piece"]) - stream["head"]
        best = _sooner(best, shares, 0.0, speed, way, _HEAD_JUMP, index)
        if stream["over"]:
            best = _sooner(best, shares, -1.0, speed, -room, _WAIT_RETURNS, index)
        else:
            best = _sooner(best, shares, 1.0, -speed, room, _WAIT_PASSES, index)
            best = _sooner(best, shares, -1.0, speed, wait, _BUSY_END, index)
    if stream["timing_out"]:
        best = _sooner(
            best, shares, 1.0, 0.0, _piece_end(run.pieces, stream["lag_piece"]) - then, _RETRY_JUMP, index
        )
    if stream["lag_loss"] < link["last_loss"]:
        way = run.losses[stream["lag_loss"] + 1]["time"] - then
        best = _sooner(best, shares, 1.0, 0.0, way, _LAG_MEETS_LOSS, index)
    if stream["max_rate"] < np.inf:
        best = _sooner(
            best,
            shares,
            stream["allowed_growth"],
            0.0,
            stream["max_rate"] - stream["allowed"],
            _RATE_LIMIT,
            index,
        )
    if stream["demand"] < np.inf and stream["backlogged"]:
        emptied = _rise(stream["backlog"], -stream["excess"], -stream["excess_growth"])
        best = _sooner(best, shares, 1.0, 0.0, emptied, _BACKLOG_END, index)
    elif stream["demand"] < np.inf:
        best = _sooner(best, shares, stream["excess_growth"], 0.0, -stream["excess"], _BACKLOG_START, index)
    return best


@making_step
def _cause(run: Run, shares: _Shares, agenda: list[Any], node: int, kind: int, time: float) -> complex:
    """An observed turn moves as the model's nearest turn does, whether that is past or still ahead."""
    link, stream, opens = run.link[0], run.streams[node], kind == _START
    near = [stream["opened"] if opens else stream["closed"]]
    for due, _, shift, index, late in agenda:
        if index == node and (late == _LATE_START) == opens:
            near.append(complex(due, shift))
    if stream["waiting"] and stream["over"] != opens:
        side = 1.0 if opens else -1.0
        room = stream["timeout"] - stream["delay"] - link["now"] + stream["head"]
        near.append(
            link["now"] + _meet(shares, side, -side * stream["speed"], side * room)[0] + stream["delay"]
        )
    for index in range(stream["lag_loss"] + 1, link["last_loss"] + 1):
        if run.losses[index]["full"] == opens and run.losses[index - 1]["full"] != opens:
            near.append(run.losses[index]["time"] + stream["timeout"])
    best = complex(time + stream["timeout"].real, link["clock"])
    for one in near:
        best = one if abs(one.real - time) < abs(best.real - time) else best
    return complex(time, best.imag)


@step
def _timed_out(stream: Any, piece: Any, loss: Any, then: complex, h: complex) -> complex:
    """The integral of γ. Of α_n, the buffer lost the share 1 − B / α, which integrates to a logarithm."""
    rate, growth, total = _rate_at(piece, then), piece["growth"], _rate_at(loss, then)
    sent = (rate + growth * h / 2) * h
    if stream["late"] or not loss["full"]:
        return sent if stream["late"] else 0j
    x = loss["growth"] * h / total
    rest = 1 / 2 - x / 3 + x * x / 4 - x**3 / 5 if abs(x.real) < 1e-3 else (x - cmath.log(1 + x)) / (x * x)
    return sent - loss["capacity"] * h / total * (rate * (1 - x * rest) + growth * h * rest)


@step
def _advance(run: Run, shares: _Shares, h: complex, s: complex) -> None:
    link = run.link[0]
    for stream in run.streams:
        piece, loss = run.pieces[stream["lag_piece"]], run.losses[stream["lag_loss"]]
        run.books.sent[link["block"], stream["node"]] += (stream["rate"] + stream["growth"] * h / 2) * h
        run.books.late[link["block"], stream["node"]] += _timed_out(
            stream, piece, loss, link["now"] - stream["timeout"], h
        )
        stream["allowed"] += stream["allowed_growth"] * h
        if stream["backlogged"]:
            stream["backlog"] += (stream["excess"] + stream["excess_growth"] * h / 2) * h
        stream["head"] = stream["head"] + stream["speed"] * s if stream["waiting"] else link["now"] + h
        if stream["timing_out"] != run.streams[stream["node"]]["backed_off"]:
            link["mismatch"] += h.real / stream["timeout"].real
    if shares.busy and not link["full"]:
        link["queued"] += (shares.net + shares.net_growth * h / 2) * h
    link["now"] += h


@step
def _from_outside(run: Run) -> None:
    link = run.link[0]
    event = run.outside[link["outside"]]
    kind, node = event["kind"], event["node"]
    link["outside"] += 1
    if kind <= _END:
        _turn(run, node, kind)
    elif kind == _BLOCK_END:
        for stream in run.streams:
            stream["timeout"] = complex(stream["timeout"].real, TINY * stream["direction"])
        run.books.ends[link["block"]] = link["now"]
        link["block"] += 1
    else:
        _note(run, kind, node)
        if node == NONE:
            link["capacity"] = event["rate"]
        elif kind == _CAPACITY_JUMP:
            run.streams[node]["own_capacity"] = event["rate"]
        elif kind == _DEMAND_JUMP:
            run.streams[node]["demand"] = event["rate"]
        else:
            run.streams[node]["allowed"] = event["rate"]


@step
def _happen(run: Run, kind: int, index: int) -> None:
    link, stream = run.link[0], run.streams[index]
    noted, node, speed, head = kind < _WAIT_PASSES, stream["node"], stream["speed"], stream["head"]
    if kind in (_BUSY_START, _BUSY_END):
        node = node if link["proportional"] else NONE
        for other in run.streams:
            if kind == _BUSY_START:
                other["waiting"] |= other["speed"] <= speed
            elif other["speed"] == speed and other["head"] == head:
                other["waiting"], other["head"] = False, link["now"]
    elif kind == _HEAD_JUMP:
        stream["head_piece"] = run.pieces[stream["head_piece"]]["next"]
        noted = run.pieces[stream["head_piece"]]["leaps"]
    elif kind == _RETRY_JUMP:
        stream["lag_piece"] = run.pieces[stream["lag_piece"]]["next"]
        noted = run.pieces[stream["lag_piece"]]["leaps"]
    elif kind in (_WAIT_PASSES, _WAIT_RETURNS):
        stream["over"] = kind == _WAIT_PASSES
    elif kind in (_LATE_START, _LATE_END):
        stream["late"] = kind == _LATE_START
    elif kind in (_BACKLOG_START, _BACKLOG_END):
        stream["backlogged"], stream["backlog"] = kind == _BACKLOG_START, 0j
    elif kind == _RATE_LIMIT:
        stream["allowed"] = stream["max_rate"]
    elif kind == _OVERFLOW_START:
        link["full"], link["queued"], node = True, link["buffer"], NONE
    elif kind == _HEAD_MEETS_LOSS:
        link["head_loss"] += 1
    elif kind == _LAG_MEETS_LOSS:
        stream["lag_loss"] += 1
    if noted:
        _note(run, kind, node)


@kernel
def follow(run: Run, most_events: int) -> int:
    """Of simultaneous events, those fixed in advance come first."""
    link, streams, agenda = run.link[0], run.streams, [(np.inf, 0, 0.0, NONE, 0)]
    nodes, ramps = run.books.sent.shape[1], 0.0
    for stream in streams[:nodes]:
        ramps += stream["cost"] * stream["ramp"]
    for count in range(most_events):
        used = max(link["pieces"] - len(streams), link["last_loss"], link["logged"] // 8)
        if used + len(streams) + 2 >= len(run.losses):
            return OUT_OF_ROOM
        _set_retries(run)
        _set_rates(run)
        shares, event = _share_link(run), run.outside[link["outside"]]
        _note(run, _SAMPLE, NONE)
        due = complex(event["time"], link["clock"])
        if event["kind"] <= _END:
            due = _cause(run, shares, agenda, event["node"], event["kind"], event["time"])
        best = _sooner(_Next(_NEVER, _NEVER, NONE, NONE), shares, 1.0, 0.0, due - link["now"], _OUTSIDE, NONE)
        time, _, shift, index, kind = agenda[0]
        best = _next_of_link(
            run, shares, _sooner(best, shares, 1.0, 0.0, complex(time, shift) - link["now"], kind, index)
        )
        for index in range(len(streams)):
            best = _next_of_stream(run, index, shares, best)

        h, s, kind, index = best
        sets_clock = (
            link["long_run"] and kind == _BUSY_START and not shares.busy and 4 * shares.net_growth > ramps
        )
        _advance(run, shares, complex(h.real, shares.idle.imag / shares.crowding) if sets_clock else h, s)
        if sets_clock:
            link["clock"] = link["now"].imag
            _note(run, _CLOCK_SET, NONE)
        if kind == _OUTSIDE:
            _from_outside(run)
            if link["block"] == len(run.books.ends):
                return DONE
            continue
        _happen(run, kind, index)
        if kind in (_WAIT_PASSES, _WAIT_RETURNS):  # The node can tell one base delay later.
            due, late = link["now"] + streams[index]["delay"], _LATE_START + kind - _WAIT_PASSES
            heapq.heappush(agenda, (due.real, count, due.imag, index, late))
        elif kind in (_LATE_START, _LATE_END):
            heapq.heappop(agenda)
    return TOO_MANY
