"""The way out of a local minimum of the violation: the true PI flow, whose integrator winds up until it climbs out."""

from contextlib import suppress

import numpy as np

from cmo_engine.arrays import largest
from cmo_engine.auto.attempt import Report
from cmo_engine.auto.schedule import K
from cmo_engine.controllers.gain import Gain
from cmo_engine.controllers.pi import PiLoop
from cmo_engine.controllers.plant import Plant
from cmo_engine.integrators.adaptive import Adaptive, choose_integrator
from cmo_engine.integrators.stepper import StepFailed
from cmo_engine.model.formulation import Candidate
from cmo_engine.model.program import Point
from cmo_engine.model.scales import Scales

_KP, _KI = 0.1, 1.0  # the gains with which the paper solves Shidoku
_DURATION = 100.0


def follow_true_flow(start: Point, report: Report) -> Point:
    program = start.program
    plant = Plant(program, has_slacks=False)
    weights = np.concatenate([Scales.at(start).rows, np.ones(program.n)])[plant.owner] ** 2
    if K.get("unw"):
        weights = np.ones(plant.outputs)
    loop = PiLoop(plant, Gain(_KP * weights), Gain(_KI * weights))
    reading = loop.read(loop.start(start.x, np.zeros(plant.outputs)))
    stepper = Adaptive(loop, reading, _DURATION, choose_integrator(loop), K.get("frt", 1e-3), 1e-5)
    best, least = start, np.inf
    with suppress(StepFailed):
        for count in range(K.get("fs", 1500) if plant.is_dense else 100):
            t = stepper.t
            reading = stepper.advance(reading)
            point = reading.point
            violation, speed = largest(point.excess), largest(reading.rate[: program.n])
            inside = np.clip(point.x, program.lower, program.upper)
            report(
                loop.candidate(reading) if (inside == point.x).all() else Candidate.bare(program.at(inside)),
                speed,
                stepper.t - t,
            )
            if violation < least:
                best, least = point, violation
            if (
                stepper.t >= _DURATION
                or (violation < 1e-2 and (speed < 1e-2 or not program.has_objective))
                or largest(point.x) > 1e15
            ):
                break
    point = program.at(np.clip(best.x, program.lower, program.upper))
    return point if point.is_defined else start
