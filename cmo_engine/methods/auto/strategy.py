"""The order of things in one run of `auto`: an attempt with its remedies and, only if they fail, other starts."""

from collections.abc import Iterator

import numpy as np

from cmo_engine.arrays import any_true, irregular, where
from cmo_engine.certificate.active_set import active_set_of
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.auto.recovery.domain import inside_bounds
from cmo_engine.methods.auto.recovery.escape import LARGEST_FLOW, follow_true_flow
from cmo_engine.methods.auto.recovery.remedies import remedied
from cmo_engine.methods.auto.search import Search
from cmo_engine.methods.auto.stepping.polish import polish
from cmo_engine.methods.auto.stepping.schedule import (
    CAUTIOUS,
    FIRST,
    NEARBY,
    SOFT,
    STAYING_FEASIBLE,
    STIFF,
    VERY_SOFT,
    Settings,
)
from cmo_engine.reformulation.units import Scales, suggested_units

_WARM_SETBACKS = 3
_DECADES_OFF = 1
_SAME_VIOLATION = 1e-4


def from_warm_start(search: Search, warm: Candidate) -> Verdict:
    certifier = search.certifier
    if certifier.is_converged(warm):
        return remedied(search, search.judge(warm))
    found = polish(certifier, warm, active_set_of(certifier.conditions(warm), reach=1.0), _WARM_SETBACKS, search.report)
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
    return remedied(search, first, is_smooth=True)


Restart = tuple[Point, Settings, Scales | None]


def _starts(search: Search) -> Iterator[Restart]:
    yield search.origin, FIRST, search.certifier.scales
    for restart in (_from_a_feasible_point, _at_suggested_sizes, _with_cautious_steps):
        if found := restart(search):
            yield found
    for turn, settings in enumerate((None, VERY_SOFT, SOFT)):
        start = search.origin
        if settings and (found := _beside_the_start(search, turn, settings)):
            start = found[0]
            yield found
        if found := _after_the_flow(search, start):
            yield found


def _from_a_feasible_point(search: Search) -> Restart | None:
    """Steps that also follow the objective may have left a narrow feasible set behind for good."""
    program, certifier = search.program, search.certifier
    if not (program.has_objective and program.is_curved) or certifier.is_feasible(search.origin):
        return None
    start = search.restore(search.origin).point
    return (start, STAYING_FEASIBLE, None) if certifier.is_feasible(start) else None


def _at_suggested_sizes(search: Search) -> Restart | None:
    """A start of all ones may be decades from what the problem's own numbers suggest."""
    x, suggested = search.origin.x, suggested_units(search.origin)
    is_off = (np.abs(np.log10(np.abs(x) / suggested)) > _DECADES_OFF) & (x != 0)
    start = search.program.at(inside_bounds(search.program, where(is_off, np.copysign(suggested, x), x), suggested))
    return (start, SOFT, Scales.at(start)) if any_true(is_off) and start.is_defined else None


def _with_cautious_steps(search: Search) -> Restart | None:
    return search.origin, CAUTIOUS, Scales.at(search.origin, suggested_units(search.origin))


def _beside_the_start(search: Search, turn: int, settings: Settings) -> Restart | None:
    program, x, units = search.program, search.origin.x, search.certifier.scales.variables
    moves = 0.3 * turn * irregular(program.n, turn / 3) * np.maximum(np.abs(x), units)
    return search.defined_near(program.at(inside_bounds(program, x + moves, units))), settings, None


def _after_the_flow(search: Search, start: Point) -> Restart | None:
    if start.is_defined and _can_flow(search) and not search.has_been_feasible:
        return follow_true_flow(start, search.certifier.scales.variables, search.report), STIFF, None
    return None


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
