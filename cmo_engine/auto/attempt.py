"""One attempt: implicit steps from a start until they converge or stop making progress."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from cmo_engine.arrays import largest
from cmo_engine.auto.implicit import ImplicitLoop
from cmo_engine.auto.polish import polished
from cmo_engine.auto.scaled import ScaledProgram
from cmo_engine.auto.schedule import K, Settings
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.model.formulation import Candidate
from cmo_engine.model.scales import Scales

Report = Callable[[Candidate, float, float], None]  # a step's candidate, its stationarity and its dt


class Ending(NamedTuple):
    cause: Literal["converged", "ran_away", "resisted", "stalled"]
    candidate: Candidate


LONGEST_DT = 1e6


def polish(
    scaled: ScaledProgram, certifier: Certifier, start: Candidate, steps: int, report: Report
) -> Candidate | None:
    for candidate, error in polished(scaled, certifier.system, start, steps):
        report(candidate, np.nan, LONGEST_DT)
        if error <= 1e3 * certifier.tolerance and certifier.is_converged(candidate):
            return candidate
    return None


def attempt(
    certifier: Certifier, scales: Scales, start: Candidate, settings: Settings, report: Report, warm: bool = False
) -> Ending:
    program = certifier.program
    scaled = ScaledProgram(program, scales)
    loop = ImplicitLoop(scaled, certifier.system, start, settings, warm)
    has_bounds = len(scaled.bounded) > 0
    best, least_error = loop.candidate(), np.inf
    next_polish = K.get("pol", 1e-4)
    idle, mark, mark_objective, mark_violation = 0, np.inf, np.inf, np.inf
    for count in range(K.get("cap", 3000)):
        candidate, error = loop.candidate(), loop.error
        point = candidate.point
        if K.get("v"):
            print(
                f"{count:3} f={point.objective:.8g} h={loop.violation:.1e} st={loop.stationarity:.1e} c={loop.complementarity:.1e} mu={loop.schedule.barrier_weight:.1e} d={loop.schedule.softness:.1e} sh={loop.shift:.1e} a={loop.length:.1e} lam={largest(loop.multipliers):.1e} x={largest(point.x):.1e} I={loop.integral is loop.multipliers}"
            )
        if not error < np.inf:
            break
        if error < least_error:
            best, least_error = candidate, error
        if not program.has_objective:
            if largest(point.excess * scales.rows) <= 1e3 * certifier.tolerance and certifier.is_converged(
                bare := Candidate.bare(point)
            ):
                return Ending("converged", bare)
        else:
            is_converged = error <= 1e3 * certifier.tolerance and certifier.is_converged(candidate)
            if has_bounds and (is_converged or error <= next_polish):
                next_polish = K.get("polf", 1e-2) * error
                if finished := polish(scaled, certifier, candidate, 3, report):
                    return Ending("converged", finished)
            if is_converged:
                return Ending("converged", candidate)
        if certifier.has_run_away(point):
            return Ending("ran_away", candidate)
        if loop.schedule.failures >= K.get("fails", 8) and loop.violation > 1e-6:
            return Ending("resisted", candidate)
        idle += 1
        objective = point.objective * scales.objective
        if error < 0.5 * mark:
            idle, mark = 0, error
        if loop.violation < 0.5 * mark_violation and loop.violation > 1e-9:
            idle, mark_violation, mark_objective = 0, loop.violation, objective
        elif objective < mark_objective - K.get("prog", 1e-2) * abs(objective) and loop.violation < max(
            1e-3, 2 * mark_violation
        ):
            idle, mark_objective = 0, objective
        if (
            idle > (settings.patience if least_error > 1e-8 else 40 if not certifier.is_acceptable(best) else 5)
            or not loop.step()
        ):
            break
        stationarity = largest(loop.imbalance[: program.n] / scales.variables) / scales.objective
        report(loop.candidate(), stationarity, loop.length / max(loop.shift, 1 / LONGEST_DT))
    return Ending("stalled", best if certifier.is_acceptable(best) else loop.candidate())
