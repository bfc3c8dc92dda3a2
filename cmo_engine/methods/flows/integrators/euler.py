"""The explicit Euler method, as in the paper: order 1, one evaluation a step."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.controllers.spectra import largest_stable_step, spectral_radius
from cmo_engine.methods.flows.integrators.stepper import longest_step

_MARGIN = 0.5  # of the largest stable step; it also damps the pole that sets that limit the most
_ALL_POLES_UP_TO = 600  # states


def _has_known_poles(loop: ClosedLoop) -> bool:
    return loop.size <= _ALL_POLES_UP_TO and loop.is_cheap_to_linearize


def stable_step(loop: ClosedLoop, reading: Reading) -> float:
    """Returns a step to choose. Where only the size of the fastest pole is known, it allows for less damping."""
    return _MARGIN * _stability_limit(loop, reading) / (1 if _has_known_poles(loop) else 2)


def _stability_limit(loop: ClosedLoop, reading: Reading) -> float:
    """For the loop linearized here; ∞ if that sets no limit."""
    if _has_known_poles(loop):
        poles = loop.poles(reading)
        return np.inf if poles is None else largest_stable_step(poles)
    nudge = 1e-7 * (1 + float(np.linalg.norm(reading.state)))
    linearized = LinearOperator(
        (loop.size, loop.size),
        lambda way: (loop.read(reading.state + nudge * way, reading.t).rate - reading.rate) / nudge,
        dtype=float,
    )
    radius = spectral_radius(linearized)
    return 2 / radius if radius > 0 else np.inf


class Euler:
    """A step that was left out is chosen at the start, and checked again: more rarely while it still fits."""

    is_adaptive = False

    def __init__(
        self, loop: ClosedLoop, first: Reading, t_end: float, step: float | None, caution: float = 1.0
    ) -> None:
        self._loop, self._t_end, self._is_chosen, self._caution = loop, t_end, step is None, caution
        self.t = self._origin = 0.0
        self._taken, self._next_check, self._total = 0, 1 if self._is_chosen else -1, 0
        self._check_interval, self._longest = 1, longest_step(loop, t_end)
        self._overshoots, self._suspects = 0, list[tuple[Reading, float]]()
        if step is None:
            step = stable_step(loop, first)
            step = caution * min(step if step < np.inf else 0.1, t_end, self._longest)
        self.step = step

    def advance(self, reading: Reading) -> Reading:
        if self._total == self._next_check:
            allowed = self._caution * min(stable_step(self._loop, reading), self._longest)
            is_off = not 0.75 * self.step <= allowed <= 4 * self.step and allowed < np.inf
            if is_off:
                self._set_step(min(max(allowed, self.step / 16), 4 * self.step))
            self._check_interval = max(self._check_interval // 2, 1) if is_off else 2 * self._check_interval
            self._next_check += self._check_interval
        self._taken += 1
        self._total += 1
        duration, t = self.step, self._origin + self._taken * self.step  # a product, so that no rounding piles up
        if t >= self._t_end - 1e-9 * duration:
            duration, t = duration if t <= self._t_end else self._t_end - self.t, self._t_end
        self.t = t
        after = self._loop.read(reading.state + duration * reading.rate, t)
        if after.rate.dot(after.rate) > 2 * after.rate.dot(reading.rate):  # the rate has changed by its own size
            self._overshoots += 1
            if self._overshoots.bit_count() == 1:  # the first, second, fourth and so on
                self._suspects.append((reading, duration))
        return after

    def instability(self) -> tuple[float, float, float] | None:
        """Returns the first time at which a step was found unstable, that step, and the limit there.

        A kink or rounding also changes the rate by much, so the loop's poles have to confirm it.
        """
        for reading, step in self._suspects:
            if (limit := _stability_limit(self._loop, reading)) < step:
                return reading.t, step, limit
        return None

    def _set_step(self, step: float) -> None:
        self.step, self._origin, self._taken = step, self.t, 0

    def refine(self) -> bool:
        return False

    def settings(self) -> dict[str, Any]:
        return {"name": "euler", "step": self.step}
