"""Noticing that a flow sticks: its rate jumps across a surface that it is drawn to from both sides.

An adaptive integrator then takes tiny steps without end, and Euler's method hops to and fro.
"""

from typing import NamedTuple

from cmo_engine.arrays import largest
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading

WINDOW = 256  # steps over which the pace is taken
_MOST_WINDOWS = 400  # that a run may still need at its pace
_HALVINGS = 10
_JUMP = 0.02  # of a change of the rate, left after the halvings. A smooth loop keeps 0.001, and a square root 0.03


class Jump(NamedTuple):
    """The loop on the two sides of a surface."""

    before: Reading
    after: Reading


def is_crawling(earlier: Reading, now: Reading, time_left: float) -> bool:
    """Returns whether, at the pace of this window, the run will neither get anywhere nor reach its end."""
    moved, duration = largest(now.state - earlier.state), now.t - earlier.t
    is_in_place = moved <= 2 * largest(now.rate) * duration / WINDOW
    is_slow = _MOST_WINDOWS * moved < max(largest(now.state), 1.0)
    return (is_in_place or is_slow) and _MOST_WINDOWS * duration < time_left


def jump_ahead(loop: ClosedLoop, reading: Reading, step: float, least: float) -> Jump | None:
    """Returns a jump of the rate by more than `least`, if bisection finds one a little way along the rate."""
    if not (speed := largest(reading.rate)) > 0:
        return None
    reach = min(2**_HALVINGS * step, max(2 * step, 1e-3 * max(largest(reading.state), 1.0) / speed))
    before, after = reading, loop.read(reading.state + reach * reading.rate, reading.t)
    whole = _change(before, after)
    for _ in range(_HALVINGS):
        middle = loop.read((before.state + after.state) / 2, reading.t)
        before, after = (before, middle) if _change(before, middle) > _change(middle, after) else (middle, after)
    return Jump(before, after) if _change(before, after) > max(_JUMP * whole, least) else None


def _change(one: Reading, other: Reading) -> float:
    return largest(one.rate - other.rate)
