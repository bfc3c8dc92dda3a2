"""The order of things in one run of `auto`: an attempt with its remedies and, only if they fail, other starts."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import any_true, irregular, where
from cmo_engine.certificate.active_set import active_set_of
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.analysis.convexity import is_convex
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.auto.recovery.domain import inside_bounds
from cmo_engine.methods.auto.recovery.remedies import remedied
from cmo_engine.methods.auto.search import Search
from cmo_engine.methods.auto.stepping.polish import polish
from cmo_engine.methods.auto.stepping.schedule import (
    CAUTIOUS,
    FIRST,
    LOW_GAINS,
    LOWEST_GAINS,
    NEARBY,
    OFF_THE_BOUNDS,
    STAYING_FEASIBLE,
    Settings,
)
from cmo_engine.reformulation.units import Scales, suggested_units
from cmo_engine.trace import trace


def from_warm_start(search: Search, warm: Candidate, was_optimal: bool) -> Verdict | None:
    """Returns None where a cold start is quicker, and ends at the same minimum."""
    certifier = search.certifier
    if certifier.is_converged(warm):
        return remedied(search, search.judge(warm))
    active_set = active_set_of(certifier.conditions(warm), reach=1.0)
    changes = np.count_nonzero(certifier.newton(warm, active_set).target()[1] != active_set)
    if was_optimal and changes > opt.FEW_CHANGES + opt.SHARE_OF_CHANGES * np.count_nonzero(active_set):
        trace("the warm start is far off: %d constraints join or leave the active set", changes)
        return None if is_convex(search.program) else remedied(search, search.descend(warm, OFF_THE_BOUNDS))
    if not (found := polish(certifier, warm, active_set, opt.MOST_SETBACKS, search.report)).distance:
        return remedied(search, search.judge(found.candidate))
    if was_optimal and search.program.tape.is_linear:  # steps near the wrong vertex are all blocked
        return None
    has_one_minimum = was_optimal and is_convex(search.program)
    return remedied(search, search.descend(warm, OFF_THE_BOUNDS if has_one_minimum else NEARBY))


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
    """Returns the verdict on a subproblem, such as one branch of a kink, from a point near its solution."""
    if not search.program.n:
        return search.judge(Candidate.bare(search.origin))
    first = search.descend(Candidate.bare(search.origin), LOW_GAINS, search.certifier.scales)
    return remedied(search, first, is_smooth=True)


def from_nearby(search: Search) -> Verdict:
    """Returns the verdict on a point that is all but a solution, without a barrier that would push it elsewhere."""
    settings = replace(NEARBY, barrier_weight=1e-9, bound_push=1e-8)
    return remedied(search, search.descend(Candidate.bare(search.origin), settings, search.certifier.scales))


Restart = tuple[Point, Settings, Scales | None]


def _starts(search: Search) -> Iterator[Restart]:
    yield search.origin, FIRST, search.certifier.scales
    beside = [partial(_beside_the_start, turn=turn) for turn in (1, 2)]
    restarts: list[Callable[[Search], Restart | None]] = [
        _from_a_feasible_point,
        _at_suggested_sizes,
        _with_cautious_steps,
        *beside,
    ]
    for restart in restarts:
        if found := restart(search):
            trace("starting again: %s", getattr(restart, "func", restart).__name__.strip("_"))
            yield found


def _from_a_feasible_point(search: Search) -> Restart | None:
    """Returns the feasible point nearest to the start, if one is found. Steps that also follow the objective may have
    left a narrow feasible set behind for good."""
    program, certifier = search.program, search.certifier
    if not (program.has_objective and program.structure.is_curved) or certifier.is_feasible(search.origin):
        return None
    start = search.restore(search.origin).point
    return (start, STAYING_FEASIBLE, None) if certifier.is_feasible(start) else None


def _at_suggested_sizes(search: Search) -> Restart | None:
    """Returns a start at the sizes that the problem's numbers suggest, if the given one is decades off."""
    x, suggested = search.origin.x, suggested_units(search.origin)
    is_off = (np.abs(np.log10(np.abs(x) / suggested)) > opt.DECADES_OFF) & (x != 0)
    start = search.program.at(inside_bounds(search.program, where(is_off, np.copysign(suggested, x), x), suggested))
    return (start, LOW_GAINS, Scales.at(start)) if any_true(is_off) and start.is_defined else None


def _with_cautious_steps(search: Search) -> Restart | None:
    return search.origin, CAUTIOUS, Scales.at(search.origin, suggested_units(search.origin))


def _beside_the_start(search: Search, turn: int) -> Restart | None:
    program, x, units = search.program, search.origin.x, search.certifier.scales.variables
    moves = 0.3 * turn * irregular(program.n, turn / 3) * np.maximum(np.abs(x), units)
    return (
        search.defined_near(program.at(inside_bounds(program, x + moves, units))),
        (LOWEST_GAINS, LOW_GAINS)[turn - 1],
        None,
    )


def _is_infeasible(search: Search, endings: list[Verdict]) -> bool:
    """Returns whether the same least violation has come from enough starts."""
    last = endings[-1]
    if not last.clash or search.has_been_feasible:
        return False
    violation = last.residuals[0]
    repeats = sum(
        abs(each.residuals[0] - violation) <= opt.SAME_VIOLATION * violation for each in endings if each.clash
    )
    return repeats >= (2 if search.program.is_large else 4)


def _runs_off_again(endings: list[Verdict], has_been_feasible: bool) -> bool:
    """Returns whether two starts have run off. Once may be a long step into the wrong valley."""
    return len(endings) > 1 and has_been_feasible and all(len(each.running_off) for each in endings)
