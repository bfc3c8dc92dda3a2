"""A linear problem with integers goes to HiGHS whole.

Usually that is the end of the tree, at its root. But HiGHS may have to be given a looser problem, or return a point
that only holds within its tolerances. Then the tree branches on the integers at fault, and their big Ms are constants.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, Mask, any_true, largest_by, tally, where_true
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.methods.auto.strategy import from_cold_start
from cmo_engine.methods.integers.highs import Columns, Ending, Milp
from cmo_engine.methods.integers.incumbent import Incumbent, Unbounded
from cmo_engine.methods.integers.relaxation import OnBound, Relaxation, Relaxed
from cmo_engine.methods.integers.scaling import FARTHEST, WIDEST_ROW, LinearRows, coarsened, smallest_units
from cmo_engine.reformulation.fixing import Sums
from cmo_engine.reformulation.rewrite import Solution

_OF_THE_GAP = 0.9  # our own value of HiGHS's point may be a little higher
_REACHES = (1e4, 1e8)  # in units: the boxes in which a first point is sought


class _Model:
    """The problem at a node, with its big Ms shrunk. Its variables count from `origin`, the nearest point to 0."""

    def __init__(self, incumbent: Incumbent, lower: Floats, upper: Floats) -> None:
        program, is_integer = incumbent.program, incumbent.is_integer
        upper = incumbent.tightener.needed(lower, upper)
        sums = Sums(incumbent.shrunk(lower, upper))
        columns, is_free = program.free.searchsorted(sums.places), np.isin(sums.places, program.free)
        entries = sums.terms.weights[is_free], (sums.terms.roots[is_free], columns[is_free])
        matrix = sparse.csr_array(entries, (sums.count, program.n))
        costs = matrix[[0]].toarray()[0]
        # Bounds that were tightened on continuous variables have margins, which HiGHS should not take for amounts.
        bounds = np.where(is_integer, [lower, upper], [program.lower, program.upper])
        is_reward = is_integer & (upper - lower == 1) & (costs < 0)  # as in M*(1 - z), which is then exactly 0
        nearest = np.clip(0.0, lower, upper)  # rows may keep a variable far out, as a time in epoch seconds
        self.origin = np.select([is_reward, np.abs(nearest) > FARTHEST / 10], [upper, nearest], np.clip(0.0, *bounds))
        terms, everything = sums.terms_at(program.with_fixed(self.origin)), np.ones(len(columns), bool)
        limits, offset = sums.limits(everything, *terms)[:, 1:], sums.totals(everything, *terms)[0]
        bounds, box = bounds - self.origin, np.array([lower, upper]) - self.origin
        # A bound other than 0 is an amount like any row's, and becomes one.
        is_amount = np.isfinite(bounds) & (bounds != 0) & ~is_integer
        limited = where_true(is_amount.any(axis=0))
        matrix = sparse.vstack([matrix[1:], sparse.eye_array(program.n, format="csr")[limited]], "csr")
        matrix = sparse.csr_array(matrix @ sparse.diags_array((bounds[0] < bounds[1]) * 1.0))
        matrix.eliminate_zeros()
        self.rows = LinearRows(
            matrix, *np.hstack([limits, np.where(is_amount, bounds, [[-np.inf], [np.inf]])[:, limited]])
        )
        bounds = np.where(is_amount, [[-np.inf], [np.inf]], bounds)
        is_integer = is_integer | _is_implied_integer(self.rows, is_integer)
        self.columns = Columns(costs * (bounds[0] < bounds[1]), offset, bounds, box, is_integer, np.ones(program.n))

    def units(self, rows: LinearRows, is_integer: Mask) -> Floats:
        units = smallest_units(rows, self.columns.box, is_integer)
        return 2.0 ** np.log2(np.where(units < np.inf, units, 1.0)).round()

    def milp(self, rows: LinearRows, is_integer: Mask, objective: float, widest: float = 2 * WIDEST_ROW) -> Milp:
        milp = Milp(self.columns._replace(is_integer=is_integer, units=self.units(rows, is_integer)), objective)
        milp.add_rows(rows, widest)
        return milp

    def relaxations(self, objective: float) -> Iterator[Milp]:
        """Returns the problem itself, if HiGHS can take it. Otherwise it lacks either its tiny amounts or its huge
        ones."""
        rows, box, is_integer = self.rows, self.columns.box, self.columns.is_integer
        fine = self.milp(rows, is_integer, objective)
        if fine.is_loosened and (coarse := coarsened(rows, box, is_integer, keeps_limits=False)):
            yield self.milp(coarse, is_integer, objective)
        yield fine
        if fine.is_loosened:
            # An integer that may be huge is as good as continuous.
            ranges = np.where(box[1] - box[0] < np.inf, box[1] - box[0], 0.0)
            is_moderate = is_integer & (ranges < WIDEST_ROW)
            wide = where_true(is_integer & ~is_moderate)
            rows = LinearRows(
                sparse.vstack([rows.matrix, sparse.eye_array(len(ranges), format="csr")[wide]], "csr"),
                *np.hstack([rows[1:], box[:, wide]]),
            )
            if (coarse := coarsened(rows, box, is_moderate, keeps_limits=True)) or len(wide):
                yield self.milp(coarse or rows, is_moderate, objective)


def _is_implied_integer(rows: LinearRows, is_integer: Mask) -> Mask:
    """Returns the variables that are only held between whole numbers, as one that stands for a largest count is.

    At a vertex they are whole, and HiGHS can round its bound up once it knows that.
    """
    (count, n), owners, columns, entries = rows.matrix.shape, rows.owners, rows.matrix.indices, rows.matrix.data
    is_real, ends = ~is_integer[columns], np.array([rows.lower, rows.upper])
    is_plain = (tally(owners[is_real], count) == 1) & (np.where(np.isfinite(ends), ends, 0.0) % 1 == 0).all(axis=0)
    is_plain[owners[(entries % 1 != 0) | (is_real & (np.abs(entries) != 1))]] = False
    is_plain &= largest_by(owners, entries, count) < 100  # or it has too many values for that to help
    is_beside_integers = tally(columns[(tally(owners[~is_real], count) > 0)[owners]], n) > 0
    is_implied: Mask = is_beside_integers & (tally(columns[~is_plain[owners]], n) == 0)
    return is_implied


class LinearRelaxation:
    def __init__(self, incumbent: Incumbent, gap: float, fallback: Callable[[], Relaxation]) -> None:
        self._incumbent, self._gap, self._fallback = incumbent, _OF_THE_GAP * gap, fallback
        self._restrictions = [(reach, is_first) for is_first in (True, False) for reach in _REACHES]
        self.drops_rows = True

    def solve(self, lower: Floats, upper: Floats, start: Solution, on_bound: OnBound) -> Relaxed:
        """Each better point may tighten the bounds and so shrink a big M. The node is then solved again."""
        incumbent, gate = self._incumbent, self._incumbent.gate
        while True:
            cutoff, model = gate.cutoff, _Model(incumbent, lower, upper)
            if not self._has_found_a_point(model, lower, upper):
                relaxed = self._relaxed(model, start, on_bound) or self._unbounded(model, lower, upper, start)
                if relaxed.objective < gate.cutoff:
                    self._look_around(relaxed.solution.variables.round(), lower, upper)
                if relaxed.objective >= gate.cutoff or gate.cutoff == cutoff:
                    return relaxed
            if not (box := incumbent.tightener.tightened(lower, upper, gate.objective)):
                return Relaxed(start, gate.objective, True)
            lower, upper = box

    def _has_found_a_point(self, model: _Model, lower: Floats, upper: Floats) -> bool:
        """Big Ms that cannot be shrunk are first shrunk as if no variable were huge: for a point, not for a bound."""
        incumbent, is_integer, cutoff = self._incumbent, model.columns.is_integer, self._incumbent.gate.cutoff
        if not (self._restrictions and model.milp(model.rows, is_integer, 0.0).has_lost_entries):
            return False
        while self._restrictions and incumbent.gate.cutoff == cutoff:
            reach, is_first = self._restrictions.pop(0)
            if is_first and incumbent.gate.best:
                continue
            reaches = reach * model.units(model.rows, is_integer)
            nearest = np.clip(model.origin, lower, upper)
            narrow = _Model(incumbent, np.maximum(lower, nearest - reaches), np.minimum(upper, nearest + reaches))
            milp = narrow.milp(narrow.rows, narrow.columns.is_integer, 0.0, widest=FARTHEST)
            if is_first:
                milp.set(mip_max_improving_sols=1)
            self._run(narrow, milp, lambda _: incumbent.note())
            self._restrictions = [each for each in self._restrictions if each[0] <= reach or not incumbent.gate.best]
        return incumbent.gate.cutoff < cutoff

    def _look_around(self, x: Floats, lower: Floats, upper: Floats) -> None:
        """Huge integers were taken as continuous. Counted from near their values, HiGHS can make them whole."""
        if any_true(is_huge := self._incumbent.is_integer & (np.abs(x) > WIDEST_ROW) & (upper - lower > WIDEST_ROW)):
            near = np.clip([x - WIDEST_ROW / 4, x + WIDEST_ROW / 4], lower, upper)
            model = _Model(self._incumbent, *np.where(is_huge, near, [lower, upper]))
            for milp in model.relaxations(0.0):
                self._run(model, milp, lambda _: self._incumbent.note())

    def _relaxed(self, model: _Model, start: Solution, on_bound: OnBound) -> Relaxed | None:
        """Returns the highest bound of the model's relaxations, or None if none has one."""
        gate, endings = self._incumbent.gate, list[Ending]()
        for milp in model.relaxations(gate.objective if gate.best else 0.0):
            endings.append(self._run(model, milp, on_bound))
            if endings[-1].bound >= gate.cutoff:
                break
        best = max(reversed(endings), key=lambda ending: ending.bound)
        return (
            Relaxed(start._replace(variables=best.x + model.origin), best.bound, True) if best.bound > -np.inf else None
        )

    def _unbounded(self, model: _Model, lower: Floats, upper: Floats, start: Solution) -> Relaxed:
        """With rational data, a problem that has a point is unbounded if its continuous relaxation is."""
        incumbent, program = self._incumbent, self._incumbent.program
        if any_true(incumbent.lifts_a_limit & (lower < upper)):  # its rows are left out, so that is not known yet
            return Relaxed(start, -np.inf)
        model.columns = model.columns._replace(costs=np.zeros(program.n))
        for milp in model.relaxations(0.0):
            if (ending := self._run(model, milp, lambda _: incumbent.note())).bound == np.inf:
                return Relaxed(start, np.inf, True)
            verdict, objective = incumbent.offer(ending.x + model.origin)
            if objective < np.inf:
                box = np.where(incumbent.lifts_a_limit, [lower, upper], [program.lower, program.upper])
                relaxed = incumbent.sums.put_in(*map(program.with_fixed, box))
                if incumbent.solve(relaxed, verdict.candidate.point.x, from_cold_start).outcome == "unbounded":
                    raise Unbounded(Verdict("unbounded", verdict.conditions))
                break
        return self._fallback().solve(lower, upper, start, lambda _: None)

    def _run(self, model: _Model, milp: Milp, on_bound: OnBound) -> Ending:
        incumbent, gate, counted = self._incumbent, self._incumbent.gate, 1

        def keep(x: Floats) -> None:
            if incumbent.offer_as_it_is(x + model.origin) == np.inf and not incumbent.is_tried(x + model.origin):
                incumbent.offer(x + model.origin)

        def note(nodes: int, bound: float) -> None:
            nonlocal counted
            gate.nodes, counted = gate.nodes + max(nodes - counted, 0), max(nodes, counted)
            on_bound(bound)

        milp.set(time_limit=incumbent.observer.seconds_left)
        ending = milp.solve(self._gap, keep, note, gate.best.candidate.point.x - model.origin if gate.best else None)
        if ending.status == "solved":
            keep(ending.x)
        note(ending.nodes, -np.inf)
        incumbent.observer.look_up()
        return ending
