"""Local solves from starts, in turn: the best of a sample, a hop from a good minimum, a scan of one variable."""

from contextlib import suppress
from itertools import count, cycle
from time import perf_counter

import numpy as np

from cmo_engine.arrays import Floats, largest, total_size
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.auto.recovery.remedies import remedied
from cmo_engine.methods.auto.search import Search
from cmo_engine.methods.auto.stepping.schedule import FIRST, LOW_GAINS
from cmo_engine.methods.auto.strategy import from_cold_start, locally
from cmo_engine.methods.globally.fits import Projection
from cmo_engine.methods.globally.spread import Spread
from cmo_engine.methods.integers.incumbent import Incumbent, Unbounded

_SAMPLE = 60  # points whose values are compared, for one start
_MOST_STEPS = 150  # of one local solve, and three times as many of one that may be the best
_FEWEST_IN_VAIN, _MOST_IN_VAIN = 30, 400  # starts without a gain, before the search ends
_STEEPEST, _PENALTY = 8, 100.0  # moves that are tried for one step; and the weight of a scaled violation
_APART = 1e-4  # of their sizes: minima that are closer are the same


class _TooSlow(Exception):
    pass


class Starts:
    """`minima` are the distinct ones so far, best first. `wanted` of them count as a gain."""

    def __init__(self, incumbent: Incumbent, wanted: int = 1) -> None:
        self._incumbent, self._gate, self._wanted, program = incumbent, incumbent.gate, wanted, incumbent.program
        self._random, self.minima = np.random.default_rng(0), list[Verdict]()
        box = incumbent.tightener.tightened(program.lower, program.upper, np.inf) or (program.lower, program.upper)
        self._spread = Spread(incumbent.start, *box, self._random)
        self._projection = Projection(incumbent.start, self._spread.sizes)
        self._columns = cycle(np.setdiff1d(np.arange(program.n), self._projection.linear).tolist() or [0])
        self._ways = cycle([self._sampled, self._scanned, self._hopped, self._sampled, self._hopped])
        self.count, self._last_gain, self._deadline = 0, 0, np.inf

    @property
    def are_in_vain(self) -> bool:
        """With w minima seen, about w² starts make a further one unlikely (Boender and Rinnooy Kan, 1987)."""
        patience = min(_FEWEST_IN_VAIN + 5 * self._incumbent.program.n + 3 * len(self.minima) ** 2, _MOST_IN_VAIN)
        return self.count - self._last_gain >= max(patience, self._last_gain)

    def try_one(self, deadline: float = np.inf) -> None:
        self.count, self._deadline = self.count + 1, deadline
        with suppress(_TooSlow):
            start = next(self._ways)() if self.minima else self._sampled()
            if len(self._incumbent.integers):
                self.add(self._incumbent.offer(self._by_unit_steps(start).x)[0])
            else:
                self._solve_from(start)
        self._incumbent.note()

    def thoroughly(self, deadline: float) -> Verdict:
        """Returns the verdict from the user's own start, with all the remedies that there is time for."""
        self._deadline, start = deadline, self._incumbent.start
        search = Search(start, self._incumbent.tolerances, lambda *_: self._look_up(), self._look_up, locally)
        with suppress(_TooSlow):
            if start.program.n and not start.is_defined:
                search.move_origin(search.defined_near(start))
            if start.program.n and search.origin.is_defined:
                return from_cold_start(search)
        return search.best_verdict()

    def others(self, most: int) -> list[Verdict]:
        """Returns the best minima but the gate's own."""
        if not (most and (best := self._gate.best)):
            return []
        return [each for each in self.minima if not self._are_same(best.candidate.point, each.candidate.point)][:most]

    def _look_up(self) -> None:
        self._incumbent.observer.look_up()
        if perf_counter() > self._deadline:
            raise _TooSlow

    def _by_unit_steps(self, point: Point) -> Point:
        """Returns the point after moves of single integers by 1, for as long as one of the steepest is better."""
        program, integers = point.program, self._incumbent.integers
        for _ in range(_MOST_STEPS + len(integers)):
            slopes = point.gradient[integers] * self._incumbent.scales.objective
            slopes += (
                _PENALTY
                * program.transpose_times(point.jacobian, np.sign(point.excess) * self._incumbent.scales.rows)[integers]
            )
            slopes = np.nan_to_num(slopes)
            targets = point.x[integers] - np.sign(slopes)
            gains = np.abs(slopes) * ((targets >= program.lower[integers]) & (targets <= program.upper[integers]))
            for place in np.argsort(-gains)[: min(_STEEPEST, np.count_nonzero(gains))]:
                x = point.x.copy()
                x[integers[place]] = targets[place]
                if self._merit(trial := program.at(x)) < self._merit(point):
                    break
            else:
                break
            point = trial
            self._look_up()
        return point

    def _merit(self, point: Point) -> float:
        return point.objective * self._incumbent.scales.objective + _PENALTY * self._violation(point)

    def _solve_from(self, start: Point) -> None:
        steps, most = count(), _MOST_STEPS

        def step(*_: object) -> None:
            self._look_up()
            if next(steps) > most:
                raise _TooSlow

        search = Search(start, self._incumbent.tolerances, step, step, locally)
        if not start.is_defined:
            search.move_origin(search.defined_near(start))
        if not search.origin.is_defined:
            return
        verdict = search.descend(
            Candidate.bare(search.origin), (FIRST, LOW_GAINS)[self.count % 2], search.certifier.scales
        )
        if not self._gate.best or self._would_count(verdict.candidate.point.objective):
            most *= 3
            verdict = remedied(search, verdict)
        self.add(verdict)

    def _would_count(self, objective: float) -> bool:
        if self._wanted == 1:
            return self._gate.is_lower(objective)
        return len(self.minima) < self._wanted or objective < self.minima[self._wanted - 1].candidate.point.objective

    def add(self, verdict: Verdict) -> None:
        """Hands the point in, if it is better, and keeps it if it is a new minimum."""
        if verdict.outcome == "unbounded":
            raise Unbounded(verdict)
        point, best = verdict.candidate.point, self._gate.best
        is_surer = best and verdict.rank < (best.rank[0], -np.inf)
        if verdict.is_feasible and (self._gate.is_lower(point.objective) or is_surer):
            self._incumbent.hand_in(verdict)
            self._last_gain = self._last_gain if self._gate.best is best else self.count
        is_kept = verdict.outcome == "optimal" or (verdict is self._gate.best and self._wanted == 1)
        if is_kept and not any(self._are_same(point, each.candidate.point) for each in self.minima):
            self._last_gain = self.count if self._wanted > 1 and self._would_count(point.objective) else self._last_gain
            self.minima = sorted([*self.minima, verdict], key=lambda each: each.candidate.point.objective)

    def _are_same(self, one: Point, other: Point) -> bool:
        """Returns whether they are close, or lie on one level floor; if only one is wanted, whether they are as low."""
        level = 1e-7 * abs(one.objective) + 1e-12 / self._incumbent.scales.objective
        if abs(one.objective - other.objective) > level:
            return False
        sizes = np.abs(one.x) + np.abs(other.x) + _APART * self._spread.sizes
        if self._wanted == 1 or largest((one.x - other.x) / sizes) < _APART:
            return True
        between = [one.program.at(one.x + share * (other.x - one.x)) for share in (0.382, 0.707)]
        return all(each.objective <= one.objective + level and self._violation(each) < 1e-9 for each in between)

    def _violation(self, point: Point) -> float:
        return total_size(point.excess * self._incumbent.scales.rows)

    def _best_of(self, sample: Floats) -> Point:
        """By the sum of its ranks in the objective and in the violation."""
        sample, points = np.where(self._incumbent.is_integer, sample.round(), sample), []
        for x in sample:
            points.append(self._projection.at(x))
            self._look_up()
        values = np.nan_to_num([[each.objective, self._violation(each)] for each in points], nan=np.inf, posinf=np.inf)
        ranks = sum(np.sort(column).searchsorted(column) for column in values.T)
        return points[np.argmin(ranks + len(points) * np.isinf(values).sum(axis=1))]

    def _sampled(self) -> Point:
        """Some starts are not screened, as the lowest points may all lie in one wide valley."""
        return self._best_of(self._spread.drawn(int(self._random.choice([1, 8, _SAMPLE, _SAMPLE]))))

    def _good_minimum(self) -> Floats:
        return self.minima[min(self._random.geometric(0.6), len(self.minima)) - 1].candidate.point.x

    def _scanned(self) -> Point:
        x, column, spread = self.minima[0].candidate.point.x, next(self._columns), self._spread
        sample = np.tile(x, (2 * _SAMPLE, 1))
        sample[:, column] = spread.drawn(len(sample))[:, column]
        if not spread.is_boxed[column]:
            sample[::3, column] = x[column] * 3 ** np.linspace(-1, 1, len(sample[::3])) * self._random.uniform(1, 1.05)
        sample = spread.inside(sample)
        is_apart = np.abs(sample[:, column] - x[column]) > 0.02 * min(spread.sizes[column], abs(x[column]) or np.inf)
        return self._best_of(sample[is_apart] if is_apart.any() else sample)

    def _hopped(self) -> Point:
        """Moves all variables a little, or draws a few anew."""
        random, x, spread = self._random, self._good_minimum(), self._spread
        if random.random() < 0.5:
            sizes = np.where(
                spread.is_boxed, spread.sizes / 2, np.abs(x) if random.random() < 0.5 else np.std(x) or spread.sizes
            )
            sample = x + 10 ** random.uniform(-1, 0) * sizes * random.standard_normal((4, len(x)))
        else:
            is_drawn = random.random((_SAMPLE // 2, len(x))) < max(random.uniform(0, 0.3), 2 / (len(x) + 1))
            sample = np.where(is_drawn, spread.drawn(len(is_drawn)), x)[is_drawn.any(axis=1) | ~is_drawn.any()]
        return self._best_of(spread.inside(sample))
