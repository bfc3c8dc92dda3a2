"""Gains that were left out: from the paper's rules where its assumptions hold, else from the loop at the start."""

from typing import Any

import numpy as np

from cmo_engine.arrays import largest
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.methods.flows.controllers.plant import Plant
from cmo_engine.methods.flows.controllers.proximal import Proximal
from cmo_engine.methods.flows.controllers.spectra import spectral_radius
from cmo_engine.methods.flows.controllers.theory import Constants, balancing_multipliers, critical_kp
from cmo_engine.spec.request import Method

_DAMPING_MARGIN = 4.0  # times the critical kp, since the curvature changes along the way
_CONSTRAINT_SPEED = 10.0  # how much faster than the objective's fastest mode the constraints are pulled in


def complete_gains(method: Method, plant: Plant, start: Point) -> tuple[Any, Any]:
    """kp and ki: those given, and numbers for the others."""
    kp, ki = 0.0 if method.name == "pdgd" else method.kp, method.ki
    if method.name == "fl":
        ki = 0.0 if ki is None else ki
    if kp is not None and ki is not None:
        return kp, ki
    if method.metric == "newton":  # the outputs' pole joins all the others, at −1
        return max(1.0, 2 * float(np.sqrt(_typical(ki) or 0.0))), ki
    if not plant.n:
        return 1.0 if kp is None else kp, 1.0 if ki is None else ki
    constants = Constants.at(plant, start, np.arange(plant.row_outputs or plant.outputs))
    tune = _by_the_paper if constants.theorems_apply else _by_linearization
    tuned_kp, tuned_ki = tune(method.name, _typical(kp), _typical(ki), constants, plant, start)
    return _tame(tuned_kp) if kp is None else kp, _tame(tuned_ki) if ki is None else ki


def tuned_mu(kinks: Proximal, plant: Plant, start: Point) -> float:
    """Returns the μ that pulls the steepest kink in as fast as a constraint, and crosses a dead zone quickly."""
    crossing = largest(kinks.largest_pull(start)) / max(largest(start.x), 1.0)
    return kinks.steepness(start) / (_CONSTRAINT_SPEED * max(_natural_speed(plant, start), crossing))


def _typical(gain: Any) -> float | None:
    if gain is None:
        return None
    values = np.array(gain, float)
    return float(np.mean(values.diagonal() if values.ndim == 2 else values))


def _tame(gain: float) -> float:
    return float(gain) if 0 < gain < np.inf else 1.0


def _by_the_paper(
    name: str, kp: float | None, ki: float | None, constants: Constants, plant: Plant, start: Point
) -> tuple[float, float]:
    if name == "fl":
        return max(constants.fl_gain(), 2 * np.sqrt(ki or 0.0)), 0.0  # 2√ki damps the outer loop critically
    if kp == 0:
        return 0.0, constants.pdgd_gain()
    paper_kp, paper_ki = constants.pi_gains()
    ratio = paper_kp / paper_ki  # the theorem bounds the ratio, so a gain that is given keeps it
    return ratio * ki if ki else paper_kp, kp / ratio if kp else paper_ki


def _natural_speed(plant: Plant, start: Point) -> float:
    """Returns the rate of the plant's fastest mode without control."""
    multipliers, n = balancing_multipliers(plant, start), plant.n
    # Far from the solution, the constraints' curvature may cancel the objective's by chance.
    curvature = max(
        spectral_radius(plant.hessian_matrix(start, each)[:n, :n]) for each in (multipliers, 0 * multipliers)
    )
    # A nearly linear objective has no pole to go by, but it does move x by its own size in some time.
    slope = max(largest(start.gradient[:n]), largest(plant.kinks.largest_pull(start)) if plant.kinks else 0.0)
    return _tame(max(curvature, 0.1 * (slope / max(largest(start.x), 1.0))))


def _by_linearization(
    name: str, kp: float | None, ki: float | None, constants: Constants, plant: Plant, start: Point
) -> tuple[float, float]:
    speed, stiffness = _natural_speed(plant, start), _tame(constants.alpha2)
    if name == "fl":  # the outputs' pole joins the fastest pole of the zero dynamics, and adds no stiffness
        return max(speed, 2 * np.sqrt(ki or 0.0)), 0.0
    if kp == 0:  # the multipliers swing as fast as the objective damps
        return 0.0, speed * speed / stiffness
    if kp is None:
        critical = critical_kp(plant, start, balancing_multipliers(plant, start), np.arange(plant.outputs)) or 0.0
        kp = max(_DAMPING_MARGIN * critical, _CONSTRAINT_SPEED * speed / stiffness)
    return kp, kp * speed / 4  # the integral's pole, about ki/kp, lies among those of the objective
