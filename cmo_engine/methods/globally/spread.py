"""Values for the variables, well spread over their bounds or, without those, over decades."""

import numpy as np

from cmo_engine.arrays import Floats, largest, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.reformulation.bounds import single_variables
from cmo_engine.reformulation.units import suggested_units

_WIDEST_BOX = 1e3  # times a variable's size: wider bounds say little of where to look
_DECADES = 2.0  # on each side of the sizes that are suggested
_FEWEST_READINGS, _MOST_READ = 4, 100


class Spread:
    """`sizes` has the range of each variable that has a telling one, and else its size."""

    def __init__(self, start: Point, lower: Floats, upper: Floats, random: np.random.Generator) -> None:
        self.lower, self.upper, self._random, self._start = lower, upper, random, np.clip(start.x, lower, upper)
        suggested = suggested_units(start)
        own = np.where(start.x == 0, suggested, np.abs(start.x))
        self.is_boxed = upper - lower <= _WIDEST_BOX * np.maximum(own, suggested)
        self.sizes = np.where(self.is_boxed, upper - lower, own)
        self._decades = np.log10(np.sort([own, suggested], axis=0)) + _DECADES * np.array([[-1], [1]])
        self._places: dict[int, Floats] = {}
        self._read_the_data(start)
        # Roberts's additive recurrence: its steps are the powers of 1/φ, where φⁿ⁺¹ = φ + 1.
        root, n = 2.0, len(lower)
        for _ in range(30):
            root = (1 + root) ** (1 / (n + 1))
        self._steps, self._shares = root ** -np.arange(1.0, n + 1), random.random(n)
        self._is_ordered = n <= 20  # with more, the recurrence's first points lie along lines

    def _read_the_data(self, start: Point) -> None:
        """In t − m, m is sought among the t; and in k·t, k around 1/t."""
        program = start.program
        sums = where_true(program.statement.graph.is_a(op.LINEAR) & (program.statement.graph.arity == 1))
        _, variables, slopes, offsets = single_variables(program.statement, sums)
        for place in np.unique(variables)[:_MOST_READ]:
            if place in program.free:
                column, is_own = int(program.free.searchsorted(place)), variables == place
                if len(places := np.unique((-offsets / slopes)[is_own & (offsets != 0)])) >= _FEWEST_READINGS:
                    self._places[column] = places
                elif len(places):
                    self._decades[1, column] = max(self._decades[1, column], np.log10(largest(places)) + 1)
                if len(rates := np.unique(1 / np.abs(slopes[is_own]))) >= _FEWEST_READINGS:
                    self._decades[:, column] = np.log10(rates[[0, -1]]) + np.array([-1, 1])

    def drawn(self, count: int) -> Floats:
        """Returns a point in each row. Each is drawn in one way: evenly, by decades, or near the start."""
        random, shape = self._random, (count, len(self.lower))
        shares = (
            (self._shares + np.arange(1, count + 1)[:, None] * self._steps) % 1
            if self._is_ordered
            else random.random(shape)
        )
        self._shares, ways = shares[-1], random.random((count, 1))
        low, high = self._decades
        signs = np.where(random.random(shape) < np.where(ways < 0.3, 0.0, 0.3), -1, 1) * np.where(
            self._start < 0, -1, 1
        )
        sizes = np.where(random.random(shape) < 0.15, shares * 10 ** (high - 0.5), 10 ** (low + (high - low) * shares))
        nearest = np.clip(0.0, self.lower, self.upper)
        near = self._start + self.sizes * 10 ** random.uniform(-0.5, 0.7, (count, 1)) * (2 * shares - 1)
        points = np.where(ways > 0.75, near, nearest + signs * sizes)
        points = np.where(self.is_boxed & (ways > 0.1), self.lower + (self.upper - self.lower) * shares, points)
        for column, places in self._places.items():
            among = np.interp(shares[:, column] * (len(places) - 1), np.arange(len(places)), places)
            points[:, column] = np.where(random.random(count) < 0.8, among, points[:, column])
        return self.inside(points)

    def inside(self, points: Floats) -> Floats:
        """Returns them reflected at the bounds, or else somewhere between those."""
        lower, upper = self.lower, self.upper
        points = np.where(points < lower, 2 * lower - points, np.where(points > upper, 2 * upper - points, points))
        anywhere = lower + (upper - lower) * self._random.random(points.shape)
        return np.where((points < lower) | (points > upper), anywhere, points)
