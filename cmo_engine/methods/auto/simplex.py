"""A linear program, handed to HiGHS's simplex method. Nothing that it returns counts before the certificate agrees."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, concatenate, largest, where
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.highs import Highs, library
from cmo_engine.reformulation.units import Scales

_STATUSES = np.array([getattr(library.HighsBasisStatus, name) for name in ("kBasic", "kUpper", "kLower")], object)


def _powers_of_two(values: Any) -> Any:
    """Scaling by these rounds nothing, so whole numbers stay whole."""
    return 2.0 ** np.log2(values).round()


def _without_noise(values: Floats) -> Floats:
    return where(np.abs(values) > max(opt.EXACT, opt.SIMPLEX_NOISE * largest(values)), values, 0.0)


def _with_prices(point: Point, multipliers: Floats) -> Candidate:
    """A bound takes up what is left of its variable's slope, unless that is rounding."""
    program, rest = point.program, -point.lagrangian_gradient(multipliers)
    terms = np.abs(point.gradient) + program.transpose_times(np.abs(point.jacobian), np.abs(multipliers))
    is_borne = (point.x == where(rest > 0, program.upper, program.lower)) & (np.abs(rest) > opt.EXACT * terms)
    return Candidate(point, multipliers, where(is_borne, rest, 0.0))


class Simplex(Highs):
    def __init__(self, scales: Scales, look_up: Callable[[], None]) -> None:
        super().__init__(
            primal_feasibility_tolerance=opt.SIMPLEX_TOLERANCE, dual_feasibility_tolerance=opt.SIMPLEX_TOLERANCE
        )
        program = self._program = scales.origin.program
        zero, rows, columns = program.at(np.zeros(program.n)), program.jacobian_rows, program.jacobian_columns
        units, factors = self._units, self._factors = _powers_of_two(scales.variables), _powers_of_two(scales.rows)
        # The usual cost sets their scale, so that a steep penalty does not push the others below HiGHS's tolerance.
        sizes = np.abs(zero.gradient * units)
        usual = np.quantile(sizes[sizes > 0], 0.1, method="lower") if largest(sizes) else 1.0
        self._worth = _powers_of_two(1 / max(usual, opt.SIMPLEX_TOLERANCE * largest(sizes)))
        matrix = sparse.csr_array(
            (zero.jacobian * units[columns] * factors[rows], (rows, columns)), (program.m, program.n)
        )
        costs = zero.gradient * units * self._worth
        lower, upper = (
            concatenate([(of_rows - zero.rows) * factors, bounds / units])
            for of_rows, bounds in ((program.row_lower, program.lower), (program.row_upper, program.upper))
        )
        lower[lower < -opt.SIMPLEX_RANGE], upper[upper > opt.SIMPLEX_RANGE] = -np.inf, np.inf
        numbers = costs, matrix.data, np.maximum(lower, 0.0), np.minimum(upper, 0.0)
        self.is_sound &= all(largest(each) <= opt.SIMPLEX_RANGE for each in numbers)
        if self.is_sound:
            ends = lower[program.m :], upper[program.m :], lower[: program.m], upper[: program.m]
            by_rows = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
            shape = (
                program.n,
                program.m,
                matrix.nnz,
                int(library.MatrixFormat.kRowwise),
                int(library.ObjSense.kMinimize),
            )
            self.check(self.model.passModel(*shape, 0.0, costs, *ends, *by_rows, np.zeros(program.n, np.int32)))
            self.model.cbSimplexInterrupt.subscribe(self.guarded(lambda _: look_up(), True))
        self._status = ""

    def start_near(self, candidate: Candidate) -> None:
        """The ends that have a multiplier are nonbasic. HiGHS makes a basis of the rest."""
        if self.is_sound:
            basis = library.HighsBasis()
            basis.row_status = _STATUSES[np.sign(np.nan_to_num(candidate.multipliers)).astype(int)].tolist()
            basis.col_status = _STATUSES[np.sign(np.nan_to_num(candidate.bound_multipliers)).astype(int)].tolist()
            self.model.setBasis(basis)

    def solve(self, seconds: float, most_steps: int) -> Candidate | None:
        """Returns the best vertex, or None."""
        self.set(time_limit=seconds, simplex_iteration_limit=min(most_steps, 2**31 - 1))
        self._status = self.run()
        return self._vertex() if self._status == "kOptimal" else None

    def _vertex(self) -> Candidate:
        program, found = self._program, self.model.getSolution()
        x, multipliers = (_without_noise(np.array(each)) for each in (found.col_value, found.row_dual))
        point = program.at(np.clip(x * self._units, program.lower, program.upper) + 0.0)
        return _with_prices(point, 0.0 - multipliers * self._factors / self._worth)

    @property
    def steps(self) -> int:
        return max(int(self.model.getInfo().simplex_iteration_count), 1)

    @property
    def seems_infeasible(self) -> bool:
        return self._status == "kInfeasible"

    def open_edge(self) -> tuple[Point, Floats] | None:
        """Returns a vertex, and a direction in which the objective seems to fall without end; or None."""
        if self._status != "kUnbounded":
            return None
        _, is_found, ray = self.model.getPrimalRay()
        return (self._vertex().point, _without_noise(np.array(ray)) * self._units) if is_found else None

    def clashing_weights(self) -> Floats:
        """Returns weights of the rows that seem to clash, signed as multipliers are."""
        _, is_found, weights = self.model.getDualRay()
        return -np.array(weights) * self._factors if is_found else np.zeros(self._program.m)
