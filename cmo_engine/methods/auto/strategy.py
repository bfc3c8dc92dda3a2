"""The order of things in one run of `auto`: an attempt with its remedies and, only if they fail, other starts."""

from collections.abc import Iterator

import numpy as np

from cmo_engine.arrays import any_true, irregular, where
from cmo_engine.certificate.newton import active_sides
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.program import Candidate, Point
from cmo_engine.methods.auto.domain import inside_bounds
from cmo_engine.methods.auto.escape import LARGEST_FLOW, follow_true_flow
from cmo_engine.methods.auto.polish import polish
from cmo_engine.methods.auto.remedies import SMOOTH_REMEDIES, remedied
from cmo_engine.methods.auto.schedule import CAUTIOUS, FIRST, NEARBY, SOFT, STAYING_FEASIBLE, STIFF, VERY_SOFT, Settings
from cmo_engine.methods.auto.search import Search
from cmo_engine.reformulation.units import Scales, suggested_units

_WARM_SETBACKS = 3
_DECADES_OFF = 1
_SAME_VIOLATION = 1e-4


def from_warm_start(search: Search, warm: Candidate) -> Verdict:
    certifier = search.certifier
    if certifier.is_converged(warm):
        return remedied(search, search.judge(warm))
    found = polish(certifier, warm, active_sides(certifier.conditions(warm), reach=1.0), _WARM_SETBACKS, search.report)
    return remedied(search, search.descend(warm, NEARBY) if found.distance else search.judge(found.candidate))


def from_cold_start(search: Search) -> Verdict:
    endings: list[Verdict] = []
    for point, settings, scales in _starts(search):
        endings.append(remedied(search, search.descend(Candidate.bare(point), settings, scales)))
        if endings[-1].is_final or endings[-1].is_proved:
            return endings[-1]
        if _is_infeasible(search, endings) or _runs_off_again(endings, search.has_been_feasible):
            break
    return search.best_verdict()


def locally(search: Search) -> Verdict:
    """For a rewritten problem, such as a branch of one with kinks, from a point near its solution."""
    if not search.program.n:
        return search.judge(Candidate.bare(search.origin))
    first = search.descend(Candidate.bare(search.origin), SOFT, search.certifier.scales)
    return remedied(search, first, SMOOTH_REMEDIES)


def _starts(search: Search) -> Iterator[tuple[Point, Settings, Scales | None]]:
    program, origin, scales = search.program, search.origin, search.certifier.scales
    yield origin, FIRST, scales
    # Feasibility first: steps that also follow the objective may have left a narrow feasible set behind for good.
    is_outside = program.has_objective and program.is_curved and not search.certifier.is_feasible(origin)
    if is_outside and search.certifier.is_feasible(start := search.restore(origin).point):
        yield start, STAYING_FEASIBLE, None
    suggested = suggested_units(origin)
    # A start of all ones may be decades from what the problem's own numbers suggest.
    if any_true(is_off := (np.abs(np.log10(np.abs(origin.x) / suggested)) > _DECADES_OFF) & (origin.x != 0)):
        x = inside_bounds(program, where(is_off, np.copysign(suggested, origin.x), origin.x), suggested)
        if (start := program.at(x)).is_defined:
            yield start, SOFT, Scales.at(start)
    yield origin, CAUTIOUS, Scales.at(origin, suggested)
    for turn, settings in enumerate((None, VERY_SOFT, SOFT)):
        start = origin
        if settings:
            moves = 0.3 * turn * irregular(program.n, turn / 3) * np.maximum(np.abs(origin.x), scales.variables)
            start = search.defined_near(program.at(inside_bounds(program, origin.x + moves, scales.variables)))
            yield start, settings, None
        if start.is_defined and _can_flow(search) and not search.has_been_feasible:
            yield follow_true_flow(start, scales.variables, search.report), STIFF, None


def _can_flow(search: Search) -> bool:
    return search.program.n + search.program.m <= LARGEST_FLOW


def _is_infeasible(search: Search, endings: list[Verdict]) -> bool:
    """The same least violation from soft gains, stiff ones and, where affordable, the true flow and another start."""
    last = endings[-1]
    if not last.clash or search.has_been_feasible:
        return False
    violation = last.residuals[0]
    repeats = sum(abs(each.residuals[0] - violation) <= _SAME_VIOLATION * violation for each in endings if each.clash)
    return repeats >= (4 if _can_flow(search) else 2)


def _runs_off_again(endings: list[Verdict], has_been_feasible: bool) -> bool:
    """Once may be a long step into the wrong valley. After a second start too, there is no minimum to find."""
    return len(endings) > 1 and has_been_feasible and all(len(each.running_off) for each in endings)
