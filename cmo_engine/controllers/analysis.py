"""The theory applied to a run: its constants and poles, and why it failed if it did."""

import numpy as np

from cmo_engine.arrays import finite_or_none
from cmo_engine.controllers.fl import FlLoop
from cmo_engine.controllers.loop import ClosedLoop, Reading
from cmo_engine.controllers.outer import LinearOuter
from cmo_engine.controllers.pi import PiLoop
from cmo_engine.controllers.theory import LARGEST_SPECTRUM, Constants, critical_kp, largest_stable_step
from cmo_engine.spec.faults import refusal
from cmo_engine.spec.result import Analysis


def check_analysis_size(states: int) -> None:
    if states > LARGEST_SPECTRUM:
        raise refusal(
            "/analysis",
            f"The closed loop has {states:,} states, past the limit of {LARGEST_SPECTRUM:,} for its poles. "
            "Leave out 'analysis'.",
        )


def analyse(loop: ClosedLoop, reading: Reading) -> Analysis:
    plant = loop.plant
    constants = Constants.at(plant, reading.point, _active_outputs(loop, reading))
    poles = loop.poles(reading)
    rate = stable = None
    if poles is not None and len(poles):
        rate = -float(poles[0].real)
        stable = bool(rate > 1e-12 * np.abs(poles).max())
    return Analysis(
        beta1=finite_or_none(constants.beta1),
        beta2=finite_or_none(constants.beta2),
        alpha1=finite_or_none(constants.alpha1),
        alpha2=finite_or_none(constants.alpha2),
        guaranteed_rate=_guaranteed_rate(loop, constants),
        poles=[] if poles is None else [(pole.real, pole.imag) for pole in poles.tolist()],
        rate=rate,
        stable=stable,
    )


def _active_outputs(loop: ClosedLoop, reading: Reading) -> np.ndarray:
    plant = loop.plant
    return np.flatnonzero((np.arange(plant.outputs) < plant.equalities) | (reading.multipliers > 1e-6))


def _guaranteed_rate(loop: ClosedLoop, constants: Constants) -> float | None:
    if not constants.theorems_apply:
        return None
    if isinstance(loop, PiLoop) and (kp := loop.kp.uniform) is not None and (ki := loop.ki.uniform) is not None:
        return constants.pi_rate(kp, ki)
    if isinstance(loop, FlLoop) and isinstance(outer := loop.outer, LinearOuter) and loop.has_exact_jacobian:
        if outer.kp.coupling is not None or outer.ki.coupling is not None:
            return None
        # Each output follows y″ + kp·y′ + ki·y = 0 or, with no integral, y′ = −kp·y.
        kps, kis = outer.kp.diagonal, outer.ki.diagonal
        rates = np.where(kis > 0, (kps - np.sqrt(np.maximum(kps**2 - 4 * kis, 0.0))) / 2, kps)
        return constants.fl_rate(float(rates.min()))
    return None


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
    is_held = np.isin(np.arange(program.m), plant.owner[_active_outputs(loop, reading)])
    critical = critical_kp(reading.point, loop.candidate(reading).multipliers, is_held)
    kp = float(loop.kp.diagonal.min(initial=np.inf))
    if critical is None or kp > critical * (1 + 1e-4):
        return None
    switch = " PDGD has kp = 0, so use the method 'pi'." if loop.kp.is_zero else ""
    cause = "The Lagrangian curves downward across the constraints" if critical else "Nothing damps the multipliers"
    return f"{cause}: for the loop to be stable, kp must exceed {critical:.4g}.{switch}"
