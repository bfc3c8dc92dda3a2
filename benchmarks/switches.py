"""How to switch off each mechanism of the engine: the function that is its home, and what stands in for that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Switch(NamedTuple):
    target: str  # below cmo_engine
    off: Callable[..., Any] = lambda *_, **__: None


def _always(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


SWITCHES = {
    "floor": Switch("certificate.certifier.Certifier._is_at_its_floor", _always(False)),
    "limit": Switch("certificate.certifier.Certifier._holds_only_in_the_limit", _always(False)),
    "vouches": Switch("certificate.certifier.Certifier._vouches", _always(False)),
    "stiffly": Switch("certificate.newton.NewtonStep._stiffly"),
    "degenerate": Switch("certificate.newton.NewtonStep.is_degenerate", _always(False)),
    "freeze": Switch("certificate.newton.NewtonStep._freeze_the_idle", _always(0.0)),
    "carried": Switch("certificate.newton.NewtonStep._is_carried_off", _always(False)),
    "promises": Switch("certificate.newton.NewtonStep.promises_more_than", _always(False)),
    "lastbit": Switch("certificate.first_order.FirstOrder._turns_on_the_last_bit", _always(False)),
    "eachbalanced": Switch("certificate.first_order.FirstOrder._is_each_balanced", _always(True)),
    "closein": Switch("certificate.descent._Search._close_in"),
    "turn": Switch("certificate.descent._Search._turn"),
    "sample": Switch("certificate.sampling.sample_around"),
    "tail": Switch("certificate.plateau._Scan._past_a_tail", _always([])),
    "rises": Switch("certificate.plateau._Scan.rises_both_ways", lambda _, moved: moved & False),
    "asgood": Switch(
        "certificate.plateau._is_as_good_as_can_be", lambda conditions, _: np.zeros(conditions.program.n, bool)
    ),
    "plateau": Switch("certificate.plateau.find_plateau"),
    "joint": Switch("certificate.plateau.find_joint_plateau"),
    "natural": Switch(
        "certificate.violation.natural_units", lambda relaxed, units: np.append(units, np.ones(relaxed.point.program.m))
    ),
    "flow": Switch("methods.auto.strategy._after_the_flow"),
    "feasiblefirst": Switch("methods.auto.strategy._from_a_feasible_point"),
    "suggested": Switch("methods.auto.strategy._at_suggested_sizes"),
    "cautious": Switch("methods.auto.strategy._with_cautious_steps"),
    "beside": Switch("methods.auto.strategy._beside_the_start"),
    "saddle": Switch("methods.auto.recovery.remedies.leave_the_saddle"),
    "exits": Switch("methods.auto.recovery.remedies.leave_the_plateau"),
    "beyond": Switch("methods.auto.recovery.remedies.look_beyond_the_constraints"),
    "widen": Switch("methods.auto.recovery.remedies.widen_the_constraints"),
    "rescale": Switch("methods.auto.recovery.remedies.rescale"),
    "edges": Switch("methods.auto.recovery.roots.settle_on_edges"),
    "kinks": Switch("methods.auto.recovery.kinks.settle_on_kinks"),
    "deflated": Switch("methods.auto.recovery.multipliers.deflated"),
    "domain": Switch("methods.auto.recovery.domain._domain_problem"),
    "zeroed": Switch("methods.auto.stepping.polish._zeroed"),
    "extrapolation": Switch("methods.auto.stepping.polish._Extrapolation.of", _always((None, False))),
    "onbounds": Switch("methods.auto.stepping.polish._on_its_bounds", lambda start, _: start),
    "corrected": Switch("methods.auto.stepping.line_search.LineSearch._corrected"),
    "bent": Switch("methods.auto.stepping.line_search.LineSearch._bent"),
    "stretched": Switch("methods.auto.stepping.line_search.LineSearch._stretched", lambda _, trial, *__: (trial, 1.0)),
    "funnel": Switch("methods.auto.stepping.line_search.LineSearch._is_in_funnel", _always(False)),
    "faded": Switch("methods.auto.stepping.line_search.LineSearch._is_usable", lambda _, trial: trial.point.is_defined),
    "balancing": Switch(
        "methods.auto.stepping.implicit.ImplicitLoop._balancing_multipliers", lambda loop, _: np.zeros(loop.scaled.m)
    ),
    "knowsbetter": Switch("methods.auto.stepping.finish.Finish._knows_better", _always(False)),
    "departure": Switch("methods.auto.stepping.progress.Departure.is_for_good", _always(False)),
    "names": Switch("reformulation.naming.drop_names"),
    "root": Switch("reformulation.root.drop_root"),
    "squares": Switch("reformulation.root.drop_squares"),
    "centring": Switch("reformulation.centring.centre_data"),
    "stabilize": Switch("reformulation.stable.stabilize"),
    "shortfall": Switch("reformulation.units._shortfall", _always(1.0)),
    "levels": Switch("reformulation.units._cancelling_levels", lambda _, slopes: np.full(len(slopes), np.inf)),
}
