"""The theory applied to a run: its constants and poles."""

from time import perf_counter

import numpy as np

from cmo_engine.arrays import finite_or_none, irregular
from cmo_engine.methods.flows.controllers.fl import FlLoop
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.controllers.newton import NewtonLoop
from cmo_engine.methods.flows.controllers.outer import LinearOuter
from cmo_engine.methods.flows.controllers.pi import PiLoop
from cmo_engine.methods.flows.controllers.theory import Constants
from cmo_engine.spec.result import Analysis

_TRIAL = 200  # states; up to here an analysis takes hundredths of a second, and is always made
_GROWTH = 2.5  # LAPACK's time by the order: less than the cube of its operations, as it grows more efficient


def analyse_within(loop: ClosedLoop, reading: Reading, seconds: float) -> Analysis | None:
    """Returns None if it would take longer. Eigenvalues cannot be interrupted, so their time is told from a small
    trial."""
    if loop.size > _TRIAL:
        matrix, began = irregular(_TRIAL**2).reshape(_TRIAL, _TRIAL), perf_counter()
        np.linalg.eigvals(matrix)
        if (perf_counter() - began) * (loop.size / _TRIAL) ** _GROWTH > seconds:
            return None
    return _analyse(loop, reading)


def _analyse(loop: ClosedLoop, reading: Reading) -> Analysis:
    plant = loop.plant
    constants = Constants.at(plant, reading.point, loop.active_outputs(reading))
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


def _guaranteed_rate(loop: ClosedLoop, constants: Constants) -> float | None:
    if not constants.theorems_apply or isinstance(loop, NewtonLoop):
        return None
    if isinstance(loop, PiLoop) and (kp := loop.kp.uniform) is not None and (ki := loop.ki.uniform) is not None:
        return constants.pi_rate(kp, ki)
    if isinstance(loop, FlLoop) and isinstance(outer := loop.outer, LinearOuter) and loop.has_exact_inverse:
        if outer.kp.coupling is not None or outer.ki.coupling is not None:
            return None
        # Each output follows y″ + kp·y′ + ki·y = 0 or, with no integral, y′ = −kp·y.
        kps, kis = outer.kp.diagonal, outer.ki.diagonal
        rates = np.where(kis > 0, (kps - np.sqrt(np.maximum(kps**2 - 4 * kis, 0.0))) / 2, kps)
        return constants.fl_rate(float(rates.min()))
    return None
