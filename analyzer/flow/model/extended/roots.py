"""The equation whose roots are the times of the extended model's events.

Between events all rates are linear in time. Over h seconds, the head of each stream that waits moves by its
`speed` times one common s, where the link's time is shared out:

    idle h − crowding h² / 2 = load s + load_growth s² / 2

The left side is what the streams that do not wait leave over. Each event is a line in (h, s), so its time is
the root of a quadratic.
"""

import cmath
from typing import NamedTuple

import numpy as np

from analyzer.flow.model.extended.compiling import step

NEVER = complex(np.inf, 0.0)
ROUNDING = 1e-9
"""Rates that differ by less than this share are taken to be equal."""


class LinkSharing(NamedTuple):
    """How the link is shared until the next event. The first four are the coefficients of the equation."""

    idle: complex
    crowding: float
    load: complex
    load_growth: float
    busy: bool
    """Whether any stream waits."""
    net_inflow: complex
    """α − B."""
    net_growth: float


@step
def time_to_reach(amount: complex, speed: complex, growth: float) -> complex:
    """Return the x ≥ 0 at which speed x + growth x² / 2 rises through `amount`, or `NEVER`."""
    discriminant = speed * speed + 2 * growth * amount
    stops_short = growth <= 0 and (speed.real <= 0 or discriminant.real <= 0)
    if amount.real == np.inf or stops_short:
        return NEVER
    if discriminant.real <= 0:
        return 0j
    root = cmath.sqrt(discriminant)
    x = 2 * amount / (root + speed) if speed.real > 0 else (root - speed) / growth
    return complex(max(x.real, 0.0), x.imag)


@step
def intersect(sharing: LinkSharing, a: float, b: float, c: complex) -> tuple[complex, complex]:
    """Return the (h, s) at which a h + b s rises through c, or `NEVER` for both."""
    idle, crowding, load, load_growth = sharing[:4]
    if c.real == np.inf or (b == 0 and a <= 0):
        return NEVER, NEVER
    heads_jump = load.real == 0 and load_growth == 0  # Nothing was sent there, so it takes no time to serve.
    if b == 0:
        h = complex(max(c.real, 0.0), c.imag) / a
        return h, 0j if heads_jump else time_to_reach((idle - crowding * h / 2) * h, load, load_growth)
    s = c / b
    if heads_jump:
        return (0j, complex(max(s.real, 0.0), s.imag)) if b > 0 else (NEVER, NEVER)
    slope = -a / b
    speed = idle - (load + load_growth * s) * slope
    if abs(speed.real) < ROUNDING and c.real == 0:  # A wait that has just begun only touches the line.
        return NEVER, NEVER
    sign = 1.0 if b > 0 else -1.0
    growth = crowding + load_growth * slope**2
    h = time_to_reach(sign * (load + load_growth * s / 2) * s, sign * speed, -sign * growth)
    if h.real == np.inf or (s + slope * h).real < -ROUNDING * (abs(s.real) + 1):
        return NEVER, NEVER
    return h, s + slope * h
