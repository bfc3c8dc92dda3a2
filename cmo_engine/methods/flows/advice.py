"""Why a flow failed, and which setting to change."""

import numpy as np

from cmo_engine.graph.model import Statement
from cmo_engine.methods.flows.controllers.fl import FlLoop
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.controllers.newton import NewtonLoop
from cmo_engine.methods.flows.controllers.outer import WrittenOuter
from cmo_engine.methods.flows.controllers.pi import PiLoop
from cmo_engine.methods.flows.controllers.spectra import largest_stable_step
from cmo_engine.methods.flows.controllers.theory import LARGEST_SPECTRUM, critical_kp
from cmo_engine.methods.flows.integrators.euler import Euler
from cmo_engine.methods.flows.integrators.follow import Follower
from cmo_engine.methods.flows.integrators.sticking import Jump
from cmo_engine.methods.run import Run
from cmo_engine.reformulation.split import split_kinks

_DOMAIN = "Start inside every function's domain, take shorter steps, or use the method 'auto'."
_INEXACT = "An inexact inverse leaves a steady error under a static law. Add an integral term: set ki above 0."


def advice(run: Run, follower: Follower, euler: Euler | None, stated: Statement) -> str:
    """Returns "" where the advice of any method will do."""
    loop, reason = follower.loop, run.stop_reason
    domain = _DOMAIN * (reason == "undefined")
    if run.verdict.outcome not in ("unsolved", "feasible"):
        return domain
    if follower.jump:
        return _sticking_advice(loop, follower.jump, stated)
    if not loop.has_exact_inverse and loop.size == loop.plant.states:
        return f"{_INEXACT} {domain}".strip()
    if reason in ("diverged", "stalled") or (reason == "undefined" and euler):
        return f"{_gain_advice(loop, [follower.best, follower.first, follower.reading], euler)} {domain}".strip()
    if euler and (instability := euler.instability()):
        return _step_advice(*instability)
    if reason == "t_end" and isinstance(loop, NewtonLoop) and loop.plant.time:
        return "It has yet to catch up, as it must after the start and after each change of the active constraints."
    if reason == "t_end" and loop.plant.time:
        return 'This flow lags behind a moving problem. The method "fl" with "metric": "newton" does not.'
    return domain


def _gain_advice(loop: ClosedLoop, readings: list[Reading], euler: Euler | None) -> str:
    """Returns which gain or step to change, from the loop linearized at points that a failed run passed."""
    if isinstance(loop, PiLoop) and loop.plant.outputs and loop.ki.is_zero:
        return "With ki = 0 nothing removes the constraints' steady error. Set ki above 0."
    for reading in readings:
        poles = loop.poles(reading) if loop.size <= LARGEST_SPECTRUM // 4 and loop.is_cheap_to_linearize else None
        if poles is None or not len(poles):
            continue
        is_damped = poles[0].real < -1e-9 * np.abs(poles).max()
        if not is_damped and isinstance(loop, PiLoop) and (damping := _damping_advice(loop, reading)):
            return damping
        if euler and euler.step >= (limit := largest_stable_step(poles)):
            return _step_advice(*euler.instability() or (reading.t, euler.step, limit))
    if euler and (instability := euler.instability()):
        return _step_advice(*instability)
    if isinstance(loop, FlLoop) and loop.lost_rank:
        return "The Jacobian lost rank, which feedback linearization cannot bear. Try 'pi', 'auto' or another start."
    if isinstance(loop, FlLoop):
        return "Check that the law or kp drives y to 0, or try another start, a smaller step, or the method 'auto'."
    return "Raise kp for more damping, or try another start, a smaller step, or the method 'auto'."


def _step_advice(t: float, step: float, limit: float) -> str:
    when = f"became unstable on the way, at t = {t:.3g}: there" if t else "is unstable:"
    return (
        f"Euler's step {step:.4g} {when} it must be below {limit:.4g}. "
        "Lower 'step' or the gains, or use the 'auto' integrator."
    )


def _sticking_advice(loop: ClosedLoop, jump: Jump, stated: Statement) -> str:
    if isinstance(loop, FlLoop) and isinstance(loop.outer, WrittenOuter):
        before, after = (loop.outer.rates(*loop.signals(each.point, each.state)) for each in jump)
        if (np.abs(after - before) > 0.5 * np.abs(after)).any():
            return (
                "It sticks where the 'law' switches. Use a continuous law, such as -tanh(100*y) for -sign(y), "
                "with the integrator 'auto'."
            )
    if not loop.plant.kinks and split_kinks(stated):
        beside = ", and leave out 'metric'" * isinstance(loop, NewtonLoop)
        return f'It sticks at a kink, where the slope jumps. Add "kinks": "proximal" to the method{beside}.'
    return (
        "It sticks at a kink or a jump that is no convex term of the objective, so that 'kinks' cannot take it. "
        "Use the method 'auto'."
    )


def _damping_advice(loop: PiLoop, reading: Reading) -> str | None:
    critical = critical_kp(loop.plant, reading.point, reading.multipliers, loop.active_outputs(reading))
    kp = float(loop.kp.diagonal.min(initial=np.inf))
    if critical is None or kp > critical * (1 + 1e-4):
        return None
    switch = " PDGD has kp = 0, so use the method 'pi'." if loop.kp.is_zero else ""
    cause = "The Lagrangian curves downward across the constraints" if critical else "Nothing damps the multipliers"
    return f"{cause}: for the loop to be stable, kp must exceed {critical:.4g}.{switch}"
