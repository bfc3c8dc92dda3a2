"""The way out of a local minimum of the violation: the true PI flow, whose integrator winds up until it climbs out."""

from contextlib import suppress

import numpy as np

from cmo_engine.arrays import Floats, any_true, concatenate, largest
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.auto.stepping.implicit import Report
from cmo_engine.methods.flows.controllers.gain import Gain
from cmo_engine.methods.flows.controllers.pi import PiLoop
from cmo_engine.methods.flows.controllers.plant import Plant
from cmo_engine.methods.flows.integrators.adaptive import Adaptive, choose_integrator
from cmo_engine.methods.flows.integrators.stepper import StepFailed
from cmo_engine.reformulation.units import Scales

_KP, _KI, _DURATION = 0.1, 1.0, 100.0  # as the paper solves Shidoku
_RTOL, _ATOL = 1e-3, 1e-5  # only the basin matters, not the path
_MOST_STEPS, _MOST_SPARSE_STEPS = 1500, 300
LARGEST_FLOW = 1500  # variables and rows; beyond this, the flow costs far more than it has been seen to gain
_NEAR = 1e-2  # from here, large steps finish the job


def follow_true_flow(start: Point, units: Floats, report: Report) -> Point:
    """The point of least violation that the flow passes."""
    program = start.program
    plant = Plant(program, has_slacks=False)
    weights = (
        concatenate([np.minimum(Scales.at(start, np.ones(program.n)).rows * 30, 1), np.ones(program.n)])[plant.owner]
        ** 2
    )
    loop = PiLoop(plant, Gain(_KP * weights), Gain(_KI * weights))
    reading = loop.read(loop.start(start.x, np.zeros(plant.outputs)))
    stepper = Adaptive(loop, reading, _DURATION, choose_integrator(loop), _RTOL, _ATOL)
    best, least = start, np.inf
    with suppress(StepFailed):
        for _ in range(_MOST_STEPS if plant.is_dense else _MOST_SPARSE_STEPS):
            began = stepper.t
            reading = stepper.advance(reading)
            # The flow may cross the bounds; what is reported and kept does not.
            inside = np.minimum(np.maximum(reading.point.x, program.lower), program.upper)
            is_inside = not any_true(inside != reading.point.x)
            candidate = loop.candidate(reading) if is_inside else Candidate.bare(program.at(inside))
            violation, speed = largest(candidate.point.excess), largest(reading.rate[: program.n])
            report(candidate, stepper.t - began, speed)
            if violation < least and candidate.point.is_defined:
                best, least = candidate.point, violation
            has_arrived = violation < _NEAR and (speed < _NEAR or not program.has_objective)
            if has_arrived or stepper.t >= _DURATION or largest(inside) > 1e15:
                break
    return best
