"""The one place that decides an outcome. It sees the problem, its start and a candidate, and never the method."""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import (
    EPSILON,
    NO_INDICES,
    ONE,
    Floats,
    Indices,
    all_true,
    any_true,
    concatenate,
    largest,
    where_true,
)
from cmo_engine.certificate.accuracy import Accuracy, Tolerances, is_doubtful
from cmo_engine.certificate.active_set import active_set_of
from cmo_engine.certificate.descent import find_descent
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.infeasibility import is_proof
from cmo_engine.certificate.linear import falls_along, is_exact_optimum
from cmo_engine.certificate.newton import NewtonStep
from cmo_engine.certificate.plateau import find_joint_plateau, find_plateau
from cmo_engine.certificate.unboundedness import falls_without_end
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.certificate.violation import least_violation, natural_units
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
from cmo_engine.lazy import cached_property
from cmo_engine.linear.kkt import KktSystem, kkt_system
from cmo_engine.reformulation.units import Scales
from cmo_engine.trace import trace

_DEFAULT_TOLERANCES = Tolerances()


class Certifier:
    def __init__(self, start: Point, tolerances: Tolerances = _DEFAULT_TOLERANCES, units: Floats | None = None) -> None:
        self.program, self.start, self.tolerances = start.program, start, tolerances
        self.scales = self._first_scales = Scales.at(start, units)
        self._conditions: FirstOrder | None = None
        self._step: tuple[Candidate, NewtonStep] | None = None
        self._accepted: Candidate | None = None
        self._measured: tuple[Point | None, float] = None, 0.0
        self._sizes = np.maximum(np.abs(start.x), self.scales.variables)
        height = abs(start.objective) if abs(start.objective) < np.inf else 0.0
        self._depth = opt.DEPTH * max(1 / self.scales.objective, height)

    @cached_property
    def system(self) -> KktSystem:
        return kkt_system(self.program)

    def shrink_units(self, scales: Scales) -> None:
        """A start that is decades too large leaves units in which no solution can be told from its neighbours."""
        if any_true(opt.STALE_SCALING * scales.variables < self.scales.variables):
            self.scales = Scales.at(scales.origin, np.minimum(scales.variables, self.scales.variables))
            self._conditions = self._step = self._accepted = None

    # What is known of the latest candidate is kept, as a method asks several things of each.

    def conditions(self, candidate: Candidate) -> FirstOrder:
        if self._conditions is None or self._conditions.candidate is not candidate:
            self._conditions = FirstOrder(candidate, self.scales)
        return self._conditions

    def newton(self, candidate: Candidate, active_set: Floats | None = None) -> NewtonStep:
        """Returns Newton's step on this active set, or else on the one that the candidate's multipliers show."""
        if self._step and self._step[0] is candidate and (active_set is None or active_set is self._step[1].active_set):
            return self._step[1]
        self._step, conditions = None, self.conditions(candidate)
        self._step = (
            candidate,
            NewtonStep(conditions, self.system, active_set_of(conditions) if active_set is None else active_set),
        )
        return self._step[1]

    # Whether a candidate is a solution.

    def finished(self, step: NewtonStep) -> Candidate | None:
        """Returns the target of a step that moves nothing by much, if that is a solution; or else None."""
        target, _ = step.target()
        self._step = target, step
        if self._has_small_residuals(self.conditions(target)) and self._is_near(self.conditions(target)):
            self._accepted = target
            return target
        return None

    def is_converged(self, candidate: Candidate) -> bool:
        """Returns whether a method may stop here."""
        conditions = self.conditions(candidate)
        if not self._has_small_residuals(conditions):
            return False
        if (step := self._step_if_needed(conditions)) is None:
            return True
        return step.leaves_little(self.tolerances.gain) and not any_true(is_doubtful(step, self.tolerances))

    def is_acceptable(self, candidate: Candidate) -> bool:
        """Returns whether this is a solution, for a method that can go no further: some variables may lack digits."""
        if candidate is self._accepted:
            return True
        conditions, tolerances = self.conditions(candidate), self.tolerances
        if not (conditions.holds(tolerances.feasibility, tolerances.fallback) and self._is_near(conditions)):
            return False
        self._accepted = candidate
        return True

    def _has_small_residuals(self, conditions: FirstOrder) -> bool:
        aim, bound = self.tolerances.aim, self.tolerances.bound
        return (not bound or conditions.is_within(bound)) and conditions.holds(aim, aim)

    def _is_near(self, conditions: FirstOrder) -> bool:
        tolerances = self.tolerances
        if not self.program.has_objective:
            # Newton's step may be long at a singular root; but then each row holds to its own terms, or to rounding.
            rounding = EPSILON * concatenate([ONE / self.scales.rows, self.scales.variables])
            if all_true(conditions.violations <= tolerances.fallback * conditions.magnitudes + rounding):
                return True
        if (step := self._step_if_needed(conditions)) is None:
            return True
        if not step.is_downhill and self.program.has_objective and self._has_small_residuals(conditions):
            # Where the curvature is negative, the step says little, and the search for a way down decides.
            # But a long one, where no multipliers can be to blame, shows a slope that only fades.
            is_long = step.lengths > opt.NOTICEABLE_STEP * conditions.extents + opt.NOISE_MARGIN * step.noise
            is_fading = any_true(is_long) and not self.program.structure.is_curved
            return step.gains_little(np.sqrt(tolerances.fallback)) and not is_fading
        if not all_true(step.lengths <= tolerances.fallback**0.5 * conditions.extents):
            return False
        if not (step.meets_rows or conditions.is_feasible(max(10 * tolerances.aim, EPSILON))):
            return False
        return step.leaves_little(tolerances.fallback) or (
            step.leaves_little(opt.NOTICEABLE_STEP) and step.is_degenerate()
        )

    @cached_property
    def _floor(self) -> float:
        """Returns what the objective cannot go below, by interval arithmetic."""
        return intervals(self.program.statement).item(0, self.program.statement.objective)

    def _step_if_needed(self, conditions: FirstOrder) -> NewtonStep | None:
        program = self.program
        is_needed = (
            program.n and conditions.point.is_defined and (program.has_objective or largest(conditions.violations))
        )
        return self.newton(conditions.candidate) if is_needed else None

    def descent(self, candidate: Candidate) -> Point | None:
        """Returns a lower point near a stationary one."""
        if not (self.program.n and self.program.has_objective and self.is_acceptable(candidate)):
            return None
        return find_descent(self.conditions(candidate), self.newton(candidate), self.system)

    # Where a point is.

    def is_feasible(self, point: Point) -> bool:
        return FirstOrder(Candidate.bare(point), self.scales).is_feasible(self.tolerances.aim)

    def distance(self, point: Point) -> float:
        """Returns how far out the point is, in sizes of the start."""
        if point is not self._measured[0]:
            self._measured = point, largest(point.x / self._sizes)
        return self._measured[1]

    def has_run_away(self, point: Point) -> bool:
        return point.objective < -self._depth or self.distance(point) > opt.HORIZON

    def running_off(self, point: Point) -> Indices:
        """Returns the variables that are well out, and have gone at least a quarter as many decades as the farthest."""
        distances = np.abs(point.x) / self._sizes
        return where_true(distances > max(opt.WELL_OUT, largest(distances) ** 0.25))

    # The outcome.

    def verdict(self, candidate: Candidate, witness: Point | None = None, is_running_off: bool = False) -> Verdict:
        """Returns what the candidate is. `witness` shows that the constraints can be met, where rounding at a huge x
        leaves that open.

        A method that saw its steps lead ever farther out says so. That changes no outcome, only what is named.
        """
        verdict, reason = self._judged(candidate, witness, is_running_off)
        trace("certificate: %s at the objective %.8e, as %s", verdict.outcome, candidate.point.objective, reason)
        return verdict

    def verdict_by_duality(self, candidate: Candidate) -> Verdict | None:
        """Returns `optimal` for a solution of a linear program that is exact but for rounding; or else None."""
        if not (self._has_small_residuals(conditions := self.conditions(candidate)) and is_exact_optimum(conditions)):
            return None
        trace("certificate: optimal at the objective %.8e, by duality", candidate.point.objective)
        return Verdict("optimal", conditions, Accuracy.of(None, self.tolerances))

    def verdict_on_a_ray(self, point: Point, ray: Floats) -> Verdict | None:
        """Returns `unbounded`, far along the ray, if it shows that of a linear program; or else None."""
        if not (self.is_feasible(point) and falls_along(point, ray)):
            return None
        far = self.program.at(point.x + opt.FAR * ray / largest(ray / self._sizes))
        return Verdict("unbounded", self.conditions(Candidate.bare(far)), running_off=where_true(ray != 0))

    def verdict_from_a_subproblem(self, verdict: Verdict) -> Verdict:
        """Returns the verdict, unless its point has run off. A subproblem that starts far out cannot see that."""
        if verdict.accuracy and verdict.inner:
            solved = verdict.inner.conditions.program
            if len(leaving := self._unsettled_far_out(verdict.candidate.point, verdict.accuracy, solved)):
                trace("certificate: only feasible, as unsettled variables are far from the problem's own start")
                return replace(verdict, outcome="feasible", accuracy=None, running_off=leaving)
        return verdict

    def _judged(self, candidate: Candidate, witness: Point | None, is_running_off: bool) -> tuple[Verdict, str]:
        conditions, point = self.conditions(candidate), candidate.point
        has_run_away = self.has_run_away(point)
        is_running_off = is_running_off or has_run_away or self.distance(point) > opt.FAR**2
        leaving = self.running_off(point) if is_running_off else NO_INDICES
        if has_run_away and self._is_unbounded(conditions, witness):
            return Verdict("unbounded", conditions, running_off=leaving), "it still falls far out, with nothing ahead"
        if not largest(conditions.values) + abs(point.objective) < np.inf:
            return Verdict("unsolved", conditions), "a function is undefined"
        if not (is_solution := self.is_acceptable(candidate)):
            if not has_run_away and (infeasible := self._infeasible(conditions)):
                return infeasible, "the violation is at a local minimum"
            if not conditions.is_feasible(self.tolerances.fallback):
                return Verdict("unsolved", conditions, running_off=leaving), "a constraint is violated"
        plateau = find_plateau(conditions) if self.program.n and point.is_defined else None
        if plateau and not (is_solution and plateau.is_blocked):
            # That is also where a function ends, in floating point, that only tends to its least value.
            leaving = np.union1d(leaving, np.intersect1d(self.running_off(point), plateau.variables))
            return Verdict(
                "feasible", conditions, plateau=plateau, running_off=leaving
            ), "a variable has no effect here"
        if not is_solution:
            holds = conditions.holds(self.tolerances.feasibility, self.tolerances.fallback)
            reason = "Newton's step is still long" if holds else "the KKT residuals are too large"
            return Verdict("feasible", conditions, running_off=leaving), reason
        verdict, reason = self._of_a_solution(conditions)
        return replace(verdict, detours=plateau.exits) if plateau else verdict, reason

    def _holds_only_in_the_limit(self, conditions: FirstOrder) -> bool:
        """Returns whether a row breaks once its tiny variables are set to 0, as x·y = 1 with y = 0 does at a huge x."""
        program, x, tolerance = self.program, conditions.point.x.copy(), self.tolerances.fallback
        columns = program.jacobian_columns[
            (conditions.violations > tolerance * conditions.magnitudes)[program.jacobian_rows]
        ]
        x[columns[np.abs(x[columns]) < tolerance * self.scales.variables[columns]]] = 0.0
        return not FirstOrder(Candidate.bare(program.at(x)), self.scales).is_feasible(tolerance)

    def _is_balanced_in_first_units(self, conditions: FirstOrder) -> bool:
        """Returns whether the slopes balance in the units of the start too. A unit that has shrunk with its variable
        can hide a large residual."""
        if (first := self._first_scales) is self.scales:
            return True
        terms = conditions.gradient_terms + conditions.multiplier_terms + np.abs(conditions.candidate.bound_multipliers)
        scale = max(largest(terms * first.variables), 1 / first.objective)
        return largest(conditions.imbalance * first.variables) <= 10 * self.tolerances.fallback * scale

    def _unsettled_far_out(self, point: Point, accuracy: Accuracy, solved: Program) -> Indices:
        """Returns the variables along which rounding may hide a fall without end. A quadratic program has none."""
        if not solved.has_objective or solved.structure.has_constant_hessian:
            return NO_INDICES
        loose = concatenate([accuracy.doubtful, accuracy.undetermined])
        return np.intersect1d(loose, where_true(np.abs(point.x) > opt.LOST * self._sizes))

    def _of_a_solution(self, conditions: FirstOrder) -> tuple[Verdict, str]:
        """Returns the verdict on a point that meets the KKT conditions, with its reason."""
        program, point = self.program, conditions.point
        if better := self.descent(conditions.candidate):
            return Verdict("saddle", conditions, better=better), "a feasible point nearby is lower"
        if program.has_objective and not self._is_balanced_in_first_units(conditions):
            return Verdict("feasible", conditions), "the slopes balance only in shrunken units"
        # The point may have been accepted on another active set than its multipliers now show.
        if (step := self._step_if_needed(conditions)) and step.promises_more_than(opt.NOTICEABLE_STEP):
            return Verdict("feasible", conditions, running_off=self.running_off(point)), "Newton's step gains much"
        if step and step.needs_its_zeros():
            return Verdict("feasible", conditions), "some variables are too far below their units to be judged"
        accuracy = Accuracy.of(step, self.tolerances)
        if step and len(accuracy.doubtful) and step.leads_away(self.tolerances.fallback):
            return Verdict("feasible", conditions), "Newton's steps lead away"
        if self.distance(point) > opt.FAR and self._holds_only_in_the_limit(conditions):
            accuracy = accuracy._replace(meets_rows=False)
        if len(leaving := self._unsettled_far_out(point, accuracy, program)):
            return Verdict("feasible", conditions, running_off=leaving), "unsettled variables are far out"
        plateau = find_joint_plateau(conditions, step, self.system) if step else None
        if plateau and not point.objective - self._floor <= opt.EXACT_FIT * conditions.objective_rounding:
            return Verdict("feasible", conditions, plateau=plateau), "some variables have no effect together here"
        return Verdict("optimal", conditions, accuracy), "the KKT conditions hold, and no way down was found"

    def _is_unbounded(self, conditions: FirstOrder, witness: Point | None) -> bool:
        allowed = self.tolerances.aim * concatenate([1 / self.scales.rows, self.scales.variables])
        if witness and self._vouches(witness):
            allowed = np.maximum(allowed, 1e-9 * conditions.magnitudes)
        return (
            all_true(conditions.violations <= allowed)
            and self._floor == -np.inf
            and not self.is_acceptable(conditions.candidate)
            and falls_without_end(conditions, self.start, opt.FAR * self._sizes)
        )

    def _vouches(self, witness: Point) -> bool:
        """Returns whether the witness shows that the rows can hold far out. Affine constraints can follow a ray from
        any feasible point. Curved ones must be seen to hold far out."""
        is_far_down = self.distance(witness) > 0.1 * opt.FAR and witness.objective < self.start.objective
        return self.is_feasible(witness) and (is_far_down or not self.program.structure.is_curved)

    def _infeasible(self, conditions: FirstOrder) -> Verdict | None:
        """Returns the verdict `infeasible` if the problem of least violation is solved here, or else None."""
        point, given = conditions.point, conditions.candidate
        is_feasible = conditions.is_feasible(max(self.tolerances.aim, _DEFAULT_TOLERANCES.feasibility))
        if is_feasible or not (point.is_defined and point.excess.any()):
            return None
        relaxed = least_violation(point, self.scales)
        judge = Certifier(relaxed.point, units=natural_units(relaxed, self.scales.variables))
        # The violation itself gives its multipliers; the candidate's own, brought to that size, may be more exact.
        size = (relaxed.multipliers @ point.excess) / (given.multipliers @ point.excess)
        own = Candidate(
            relaxed.point, size * given.multipliers, np.pad(size * given.bound_multipliers, (0, self.program.m))
        )
        least = next(filter(judge.is_acceptable, (own, relaxed)), None)
        if least is None or judge.descent(least):
            return None
        clash = Candidate(point, least.multipliers, least.bound_multipliers[: self.program.n])
        is_proved = is_proof(clash)
        # Far out, the violation may only seem to have stopped falling.
        is_shown = is_proved or self.distance(point) < opt.FAR
        return Verdict("infeasible", conditions, clash=clash, is_proved=is_proved) if is_shown else None
