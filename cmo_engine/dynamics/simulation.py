"""A start, and a mesh to suit it, from integrating the equations forward with the controls and scalars as they are."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.dynamics.starts import ends_at
from cmo_engine.dynamics.survey import Survey
from cmo_engine.dynamics.transcription import Transcribed
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.methods.observer import Interrupted

_MOST_UNKNOWNS, _SECONDS, _NEWTON_STEPS = 150, 1.5, 10
_CONTROL_WEIGHTS = 1e-8, 1e-4  # with bounds and without: a control moves only where no rate can meet an equation
_STEPS_AN_INTERVAL = 8


class _GaveUp(Exception):
    pass


class Simulation:
    """`edges` are shares of the domain. It has none if it did not reach the end."""

    def __init__(self, survey: Survey, transcribed: Transcribed, x: Floats, look_up: Callable[[], None]) -> None:
        self.edges, self._look_up, self._x = np.zeros(0), look_up, x
        self._start, self._length = ends_at(transcribed, x)
        self._mesh, self._count = transcribed.meshes.domain, transcribed.scalars
        # For each value that a function has at one t: its name, derivative and entry.
        self._keys = [
            (name, level, entry)
            for name, orders in survey.orders.items()
            for entry, order in enumerate(orders.tolist())
            for level in range(order + 1)
        ]
        if not survey.equations or len(self._keys) > _MOST_UNKNOWNS or not self._length > 0:
            return
        nowhere = np.full(len(survey.equations.variables), np.inf)
        self._program = Program(replace(survey.equations, lower=-nowhere, upper=nowhere), 10**8)
        unused = len(nowhere) - 1
        self._columns = np.array(
            [survey.derivatives[key[:2]][key[2]] if key[:2] in survey.derivatives else unused for key in self._keys]
        )
        levels, orders = np.array([(level, survey.orders[name][entry]) for name, level, entry in self._keys]).T
        self._states, self._controls = np.flatnonzero(levels < orders), np.flatnonzero(orders == 0)
        self._unknowns = np.flatnonzero(levels == orders)
        places = [transcribed.functions[name].places for name, *_ in self._keys]
        self._given = np.array(
            [x[own[min(level, len(own) - 1), entry]] for own, (_, level, entry) in zip(places, self._keys, strict=True)]
        )
        has_bounds = [np.isfinite(transcribed.functions[name].bounds[:, entry]).any() for name, _, entry in self._keys]
        self._weights = np.where(orders > 0, 1.0, np.where(has_bounds, *_CONTROL_WEIGHTS))[self._unknowns]
        self._values = self._given[:, 0] * ((levels < orders) | (orders == 0))
        self._is_determined = len(self._unknowns) <= self._program.m
        if len(self._states):
            with suppress(_GaveUp, Interrupted, np.linalg.LinAlgError, ValueError):
                self._integrate(np.union1d(survey.breaks.jumps.clip(0, 1), [0.0, 1.0]))

    def _settled(self, share: float, states: Floats) -> Floats:
        """Returns all values at this place, by Newton's method on the rates and the algebraic variables."""
        values: Floats = self._values.copy()
        program, point = self._program, np.zeros(self._program.n)
        values[self._states] = states
        if not self._is_determined:
            values[self._controls] = [np.interp(share, self._mesh.points, each) for each in self._given[self._controls]]
        point[: self._count + 1] = np.append(self._x[: self._count], self._start + share * self._length)
        for _ in range(_NEWTON_STEPS):
            point[self._columns] = values
            here = program.at(point)
            slopes = program.dense_jacobian(here.jacobian)[:, self._columns[self._unknowns]] * self._weights
            step = np.linalg.lstsq(np.nan_to_num(slopes), program.row_lower - here.rows, rcond=1e-14)[0] * self._weights
            values[self._unknowns] += step
            point[self._columns] = values
            if largest(program.at(point).excess) <= 1e-7 * largest(here.excess) or not largest(step) > 1e-9 * largest(
                values
            ):
                break
        if not largest(values) < 1e100:
            raise _GaveUp
        self._values = values
        return values

    def _integrate(self, breaks: Floats) -> None:
        from scipy.integrate import solve_ivp  # slow to import

        deadline, states, self._pieces = perf_counter() + _SECONDS, self._values[self._states], list[Any]()

        def rates(share: float, states: Floats, low: float, high: float) -> Floats:
            self._look_up()
            if perf_counter() > deadline:
                raise _GaveUp
            return self._length * self._settled(min(max(share, low), high), states)[self._states + 1]  # type: ignore[no-any-return]

        least, inset, edges = 1e-9 * (largest(states) or 1.0), 8 * self._mesh.slack, []
        for low, high in pairwise(breaks):
            within = low + max(inset, 1e-9 * (low == 0)), high - inset
            found = solve_ivp(
                rates, (low, high), states, "LSODA", dense_output=True, args=within, rtol=1e-5, atol=least
            )
            if not found.success:
                raise _GaveUp
            states = found.y[:, -1]
            self._pieces.append(found.sol)
            edges.append(found.t[_STEPS_AN_INTERVAL::_STEPS_AN_INTERVAL])
        self._breaks, self.edges = breaks, np.append(np.concatenate(edges), 1.0)

    def on(self, transcribed: Transcribed) -> Floats:
        """Returns the start on this mesh."""
        shares, x = transcribed.meshes.domain.points, transcribed.model.start.copy()
        pieces = (self._breaks.searchsorted(shares) - 1).clip(0, len(self._pieces) - 1)
        values = np.zeros((len(self._keys), len(shares)))
        for piece in np.unique(pieces).tolist():
            values[np.ix_(self._states, pieces == piece)] = self._pieces[piece](shares[pieces == piece])
        with suppress(_GaveUp, np.linalg.LinAlgError):
            for place in range(1, len(shares)) if len(self._controls) else ():
                values[:, place] = self._settled(shares[place], values[self._states, place])
        x[: self._count] = self._x[: self._count]
        for place in (*self._states, *self._controls):
            name, level, entry = self._keys[place]
            x[transcribed.functions[name].places[level, entry]] = values[place]
        return x
