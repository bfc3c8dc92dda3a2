"""A verdict in words that claim no more than it does, with the user's names."""

import numpy as np

from cmo_engine.arrays import Floats, Indices, largest, where_true
from cmo_engine.certificate.gate import Claim
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.graph.layout import Layout
from cmo_engine.methods.run import Run
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.running.stops import ADVICE, STOPS
from cmo_engine.spec.faults import quoted

_ASK_FOR_MORE = 'To seek a better one elsewhere, add "search": "global".'
_MOST_NAMED = 12
_NEGLIGIBLE = 1e-7  # of the largest part in a clash


def message(formulation: Formulation, run: Run, violation: float, claim: Claim) -> str:
    (verdict, is_global, search), stop = claim, STOPS[run.stop_reason]
    best, way = ("minimum", "falls") if formulation.model.sense > 0 else ("maximum", "rises")
    if verdict.outcome == "optimal":
        found = (
            f"A {'global' if is_global else 'local'} {best}"
            if formulation.program.has_objective
            else "A feasible point"
        )
        doubt = "" if is_global else run.searched or (_ASK_FOR_MORE if run.method["name"] == "auto" else "")
        return " ".join(filter(None, (f"{found} was found.", doubt, stop)))
    if verdict.outcome == "infeasible" and not verdict.clash:
        what = "No whole numbers meet" if len(formulation.stated.integers) else "No point meets"
        return f"{what} the constraints. That is proved, for any start. Relax or correct them."
    leaving = _variables(formulation, verdict.running_off)
    if verdict.outcome == "unbounded":
        where = f", with {leaving} running off" * bool(leaving)
        return f"The objective {way} without limit over feasible points{where}. Add a bound or a constraint."
    if verdict.clash:
        return f"{_clashing(formulation, verdict)} {_certainty(verdict, violation)} {stop}".strip()
    advice = run.searched or run.advice or ADVICE.get(run.stop_reason, "")
    if verdict.outcome == "saddle":
        what = f"The point is stationary, but no {best}: a better one lies nearby."
        advice = "Start elsewhere, or use the method 'auto', which leaves such points."
    elif search:
        gap = "" if search.gap is None else f", within {search.gap:.2%} of the {best}"
        what = f"This is the best point so far{gap}." if verdict.is_feasible else "No feasible point was found."
    elif verdict.outcome == "feasible":
        what = f"The point is feasible, but not shown to be a {best}."
    elif np.isfinite(violation) and violation > 0:
        what = f"No solution was found: a constraint is violated by {violation:.3g}."
    else:
        what = "No solution was found."
    if leaving and run.stop_reason == "diverged":
        what += f" It got here with {leaving} running off."
    elif verdict.plateau and (idle := _variables(formulation, verdict.plateau.variables)):
        what += f" It is on a plateau, with no effect from {idle}."
        advice = run.advice or 'Start where every variable has an effect, or add "search": "global".'
    return " ".join(filter(None, (stop, what, advice)))


def doubts(formulation: Formulation, verdict: Verdict) -> list[str]:
    """Returns what an optimal answer falls short by."""
    if not (accuracy := verdict.accuracy):
        return []
    found = []
    if names := _variables(formulation, accuracy.doubtful):
        found.append(f"Fewer than {accuracy.digits:.0f} digits may be right in {names}.")
    if names := _variables(formulation, accuracy.undetermined):
        found.append(f"The problem does not fix {names} here: to rounding, other values may do as well.")
    if accuracy.objective_error:
        point = verdict.candidate.point  # whose objective may be the square of the stated one
        ratio = max(1.0, abs(formulation.stated_objective(point.x) / (point.objective or np.inf)))
        found.append(f"The objective may be off by {ratio * accuracy.objective_error:.1g} or a few times that.")
    if not accuracy.meets_rows:
        found.append("The active constraints are met within the tolerance, but they may not be able to hold exactly.")
    return found


def _certainty(verdict: Verdict, violation: float) -> str:
    if verdict.is_proved:
        return f"That is proved, for any start. The violation here is {violation:.3g}. Relax or correct them."
    return (
        f"That is only local: the violation is at a local minimum, {violation:.3g}, and another start may do. "
        'Add "search": "global", or relax or correct them.'
    )


def parts_in_clash(formulation: Formulation, verdict: Verdict) -> Solution:
    """Returns the multipliers of the least violation that have a part in it, judged in the problem's scales."""
    conditions, clash, m = verdict.conditions, verdict.clash, formulation.program.m
    assert clash
    shares = np.abs(np.concatenate([clash.multipliers, clash.bound_multipliers]))
    shares *= np.maximum(conditions.slopes, conditions.violations)
    has_part = shares > _NEGLIGIBLE * largest(shares)
    main = Candidate(clash.point, clash.multipliers * has_part[:m], clash.bound_multipliers * has_part[m:])
    return formulation.answer(main, objective_weight=0.0)


def _clashing(formulation: Formulation, verdict: Verdict) -> str:
    model, (_, multipliers, bounds) = formulation.model, parts_in_clash(formulation, verdict)
    parts = [
        f"the {kind} {names}"
        for kind, layout, values in (
            ("constraints", model.row_layout, multipliers),
            ("bounds of", model.variable_layout, bounds),
        )
        if (names := _listed(layout, where_true(values != 0), values))
    ]
    return "T" + " together with ".join(parts or ["the constraints"])[1:] + " cannot be met."


def _variables(formulation: Formulation, columns: Indices) -> str:
    return _listed(formulation.model.variable_layout, formulation.program.free[columns]) if len(columns) else ""


def _listed(layout: Layout, positions: Indices, strengths: Floats | None = None) -> str:
    """Returns these entries as a list in words, less those that are not the user's."""
    positions = positions[positions < layout.size]
    if len(positions) and any(block.picks is not None for block in layout.blocks.values()):  # a function counts once
        positions = positions[np.unique(layout.labels(positions), return_index=True)[1]]
    if strengths is not None:
        positions = positions[np.argsort(-np.abs(strengths[positions]), kind="stable")]
    more = f" and {len(positions) - _MOST_NAMED:,} more" * (len(positions) > _MOST_NAMED)
    return ", ".join(map(quoted, layout.labels(np.sort(positions[:_MOST_NAMED])))) + more if len(positions) else ""
