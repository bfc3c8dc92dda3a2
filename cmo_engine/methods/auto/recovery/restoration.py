"""Towards the feasible set alone, by solving the problem of least violation with the same implicit steps."""

from cmo_engine import options as opt
from cmo_engine.arrays import largest
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.certificate.violation import least_violation, natural_units
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.auto.stepping.attempt import attempt
from cmo_engine.methods.auto.stepping.implicit import Report
from cmo_engine.methods.auto.stepping.schedule import Settings

_FIRST = Settings(regularization=1e-5, barrier_weight=1e-2, bound_push=1e-3, correction_floor=0.1)
_OFF_A_SADDLE = Settings(regularization=1e-5, barrier_weight=1e-6, bound_push=1e-6, correction_floor=0.1)


def restore(certifier: Certifier, point: Point, report: Report) -> Candidate:
    """Returns a feasible point or, with its multipliers, a local minimum of the violation, if either can be reached."""
    program, weights = certifier.program, certifier.scales.rows

    def report_relaxed(relaxed: Candidate, duration: float, _: float | None) -> None:
        report(Candidate.bare(program.at(relaxed.point.x[: program.n])), duration, None)

    found = Candidate.bare(point)
    # Each round measures the violation in units of its size at that round's start.
    for _ in range(opt.MOST_ROUNDS):
        if certifier.is_feasible(point) or not point.is_defined:
            break
        before = largest(point.excess * weights)
        start, settings = least_violation(point, certifier.scales), _FIRST
        judge = Certifier(start.point, units=natural_units(start, certifier.scales.variables))
        for _ in range(opt.MOST_SADDLES):
            end = attempt(judge, judge.scales, start, settings, report_relaxed).candidate
            if end.point.objective < 1e-8 or not (better := judge.descent(end)):
                break
            start, settings = Candidate.bare(better), _OFF_A_SADDLE
        point = program.at(end.point.x[: program.n])
        found = Candidate(point, end.multipliers, end.bound_multipliers[: program.n])
        if not largest(point.excess * weights) < 0.1 * before:
            break
    return Candidate.bare(point) if certifier.is_feasible(point) else found
