"""How to switch off each mechanism of the engine: the function that is its home, and what stands in for that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Switch(NamedTuple):
    target: str  # below cmo_engine
    off: Callable[..., Any] = lambda *_, **__: None


def _always(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


_CERTIFICATE, _STEPS, _RECOVERY = "certificate.", "methods.auto.stepping.", "methods.auto.recovery."
SWITCHES = {
    # The certificate.
    "each equation by its own terms": Switch(_CERTIFICATE + "first_order.FirstOrder._is_each_balanced", _always(True)),
    "true rise beside a pole": Switch(_CERTIFICATE + "newton.NewtonStep.promises_more_than", _always(False)),
    "points without multipliers": Switch(_CERTIFICATE + "newton.NewtonStep.is_degenerate", _always(False)),
    "steps that lead away": Switch(_CERTIFICATE + "newton.NewtonStep.leads_away", _always(False)),
    "steps that wander": Switch(_CERTIFICATE + "newton.NewtonStep.wanders", _always(False)),
    "variables far below their units": Switch(_CERTIFICATE + "newton.NewtonStep.needs_its_zeros", _always(False)),
    "nearly dependent rows": Switch(_CERTIFICATE + "newton.NewtonStep._less_regularized"),
    "curved ways down": Switch(_CERTIFICATE + "descent._Search._turn"),
    "sampling at kinks": Switch(_CERTIFICATE + "sampling.sample_around"),
    "rows that only touch": Switch(_CERTIFICATE + "sampling._only_touches", _always(False)),
    "plateaus": Switch(_CERTIFICATE + "plateau.find_plateau"),
    "joint plateaus": Switch(_CERTIFICATE + "plateau.find_joint_plateau"),
    "narrow wells": Switch(_CERTIFICATE + "plateau._Scan._past_a_tail", _always([])),
    "flat minima": Switch(_CERTIFICATE + "plateau._Scan.rises_both_ways", lambda _, moved: moved & False),
    "feasible rays": Switch(_CERTIFICATE + "certifier.Certifier._vouches", _always(False)),
    # The steps.
    "second-order corrections": Switch(_STEPS + "line_search.LineSearch._corrected"),
    "geodesic acceleration": Switch(_STEPS + "line_search.LineSearch._accelerated"),
    "longer steps": Switch(_STEPS + "line_search.LineSearch._stretched", lambda _, trial, *__: (trial, 1.0)),
    "funnel": Switch(_STEPS + "line_search.LineSearch._is_in_funnel", _always(False)),
    "first multipliers": Switch(
        _STEPS + "implicit.ImplicitLoop._balancing_multipliers", lambda loop, _: np.zeros(loop.scaled.m)
    ),
    "early finish": Switch(_STEPS + "finish.Finish._knows_better", _always(False)),
    "extrapolated finish": Switch(_STEPS + "polish._Extrapolation.of", _always((None, False))),
    "early end when running off": Switch(_STEPS + "progress.Departure.is_for_good", _always(False)),
    # Remedies and restarts.
    "solving for domains": Switch(_RECOVERY + "domain._domain_problem"),
    "leaving saddles": Switch(_RECOVERY + "remedies.leave_the_saddle"),
    "leaving plateaus": Switch(_RECOVERY + "remedies.leave_the_plateau"),
    "looking beyond constraints": Switch(_RECOVERY + "remedies.look_beyond_the_constraints"),
    "widening constraints": Switch(_RECOVERY + "remedies.widen_the_constraints"),
    "giving way in a jam": Switch(_RECOVERY + "remedies.give_way"),
    "new units": Switch(_RECOVERY + "remedies.rescale"),
    "zeros of roots": Switch(_RECOVERY + "roots.settle_on_edges"),
    "branches of kinks": Switch(_RECOVERY + "kinks.settle_on_kinks"),
    "restart from a feasible point": Switch("methods.auto.strategy._from_a_feasible_point"),
    "restart at suggested sizes": Switch("methods.auto.strategy._at_suggested_sizes"),
    "restart with cautious steps": Switch("methods.auto.strategy._with_cautious_steps"),
    "restarts beside the start": Switch("methods.auto.strategy._beside_the_start"),
    # Rewrites.
    "named objectives": Switch("reformulation.naming.drop_names"),
    "norms as sums of squares": Switch("reformulation.root.drop_root"),
    "squared equations": Switch("reformulation.root.drop_squares"),
    "centred data": Switch("reformulation.centring.centre_data"),
    "stable forms": Switch("reformulation.stable.stabilize"),
}
