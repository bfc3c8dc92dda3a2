"""Why a flow failed, and which setting to change."""

import numpy as np

from cmo_engine.methods.flows.controllers.fl import FlLoop
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.controllers.pi import PiLoop
from cmo_engine.methods.flows.controllers.theory import LARGEST_SPECTRUM, critical_kp, largest_stable_step


def advise(loop: ClosedLoop, readings: list[Reading], euler_step: float | None) -> str:
    """Which gain or step to change, from the loop linearized at points that a failed run passed."""
    if isinstance(loop, FlLoop) and not loop.has_exact_jacobian and not loop.integrals:
        return "An inexact inverse leaves a steady error under a static law. Add an integral term: set ki above 0."
    if isinstance(loop, PiLoop) and loop.plant.outputs and loop.ki.is_zero:
        return "With ki = 0 nothing removes the constraints' steady error. Set ki above 0."
    for reading in readings:
        poles = loop.poles(reading) if loop.size <= LARGEST_SPECTRUM // 4 else None
        if poles is None or not len(poles):
            continue
        is_damped = poles[0].real < -1e-9 * np.abs(poles).max()
        if not is_damped and isinstance(loop, PiLoop) and (advice := _damping_advice(loop, reading)):
            return advice
        if euler_step and euler_step >= (limit := largest_stable_step(poles)):
            return (
                f"Euler's step {euler_step:.4g} is unstable here: it must be below {limit:.4g}. "
                "Lower 'step' or the gains, or use the 'auto' integrator."
            )
    if isinstance(loop, FlLoop) and loop.lost_rank:
        return "The Jacobian lost rank, which feedback linearization cannot bear. Try 'pi', 'auto' or another start."
    if isinstance(loop, FlLoop):
        return "Check that the law or kp drives y to 0, or try another start, a smaller step, or the method 'auto'."
    return "Raise kp for more damping, or try another start, a smaller step, or the method 'auto'."


def _damping_advice(loop: PiLoop, reading: Reading) -> str | None:
    plant, program = loop.plant, loop.plant.program
    is_held = np.isin(np.arange(program.m), plant.owner[loop.active_outputs(reading)])
    critical = critical_kp(reading.point, loop.candidate(reading).multipliers, is_held)
    kp = float(loop.kp.diagonal.min(initial=np.inf))
    if critical is None or kp > critical * (1 + 1e-4):
        return None
    switch = " PDGD has kp = 0, so use the method 'pi'." if loop.kp.is_zero else ""
    cause = "The Lagrangian curves downward across the constraints" if critical else "Nothing damps the multipliers"
    return f"{cause}: for the loop to be stable, kp must exceed {critical:.4g}.{switch}"
