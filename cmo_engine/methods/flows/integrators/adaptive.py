"""SciPy's adaptive integrators, a step at a time. The stiff ones get the closed loop's exact Jacobian."""

from typing import Any

import numpy as np
from scipy.integrate import BDF, LSODA, RK45

from cmo_engine.arrays import Floats, total_size
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.controllers.plant import Matrix, dense
from cmo_engine.methods.flows.integrators.stepper import StepFailed, longest_step

DEFAULT_RTOL, DEFAULT_ATOL = 1e-7, 1e-10
_TIGHTEST_RTOL = 1e-13
_STEPS_OFF_A_SINGULARITY = 100
_SOLVERS = {"rk45": RK45, "bdf": BDF, "lsoda": LSODA}
_DENSE_JACOBIAN_UP_TO = 1500  # states


def choose_integrator(loop: ClosedLoop) -> str:
    if loop.has_sparse_jacobian:
        return "bdf"
    return "lsoda" if loop.size <= _DENSE_JACOBIAN_UP_TO and loop.is_cheap_to_linearize else "rk45"


class _Undefined(Exception):
    pass


class Adaptive:
    is_adaptive = True

    def __init__(
        self, loop: ClosedLoop, first: Reading, t_end: float, name: str, rtol: float | None, atol: float | None
    ) -> None:
        self._loop, self._t_end, self._name = loop, t_end, name
        self._rtol, self._atol = max(rtol or DEFAULT_RTOL, _TIGHTEST_RTOL), atol or DEFAULT_ATOL
        self.t, self._latest = 0.0, first
        self._solver: Any = None
        self._has_met_undefined = False
        # A singular start of FL repels so strongly that an implicit method would damp the escape, and stay there.
        self._explicit_steps = _STEPS_OFF_A_SINGULARITY if loop.lost_rank and name != "rk45" else 0
        self._first_step: float | None = None

    def _rate(self, t: float, state: Floats) -> Floats:
        self._latest = self._loop.read(state.copy(), t)
        if not total_size(self._latest.rate) < np.inf:
            self._has_met_undefined = True
            if self._name == "lsoda":
                raise _Undefined  # the others shorten such a step by themselves; LSODA would accept it
        return self._latest.rate

    def _read(self, t: float, state: Floats) -> Reading:
        latest = self._latest
        return latest if latest.t == t and (latest.state == state).all() else self._loop.read(state.copy(), t)

    def _jacobian(self, t: float, state: Floats) -> Matrix:
        matrix = self._loop.jacobian(self._read(t, state))
        if self._name == "lsoda":
            matrix = dense(matrix)
        np.nan_to_num(matrix if isinstance(matrix, np.ndarray) else matrix.data, copy=False, posinf=0.0, neginf=0.0)
        return matrix

    def _begin(self, state: Floats) -> Any:
        options: dict[str, Any] = {"rtol": self._rtol, "atol": self._atol, "first_step": self._first_step}
        options["max_step"] = longest_step(self._loop, self._t_end)
        name = "rk45" if self._explicit_steps else self._name
        if name != "rk45":
            options["jac"] = self._jacobian
        return _SOLVERS[name](self._rate, self.t, state.copy(), self._t_end, **options)

    def close(self) -> None:
        """SciPy 1.17's LSODA never lets go of its work arrays, of size² numbers, so they are emptied by force."""
        integrator = getattr(getattr(self._solver, "_lsoda_solver", None), "_integrator", None)
        for name in ("rwork", "iwork"):
            if isinstance(array := getattr(integrator, name, None), np.ndarray):
                array.resize(0, refcheck=False)
        self._solver = None

    def advance(self, reading: Reading) -> Reading:
        for _ in range(12):
            try:
                self._solver = self._solver or self._begin(reading.state)
                self._solver.step()
                after = self._read(self._solver.t, self._solver.y)
                if self._solver.status == "failed" or self._solver.t == self.t:
                    raise StepFailed("undefined" if self._has_met_undefined else "stalled")
                if total_size(after.rate) < np.inf:
                    self._first_step = min(self._solver.t - self.t, self._t_end - self._solver.t) or None
                    self.t = self._solver.t
                    if self._explicit_steps:
                        self._explicit_steps -= 1
                        self._solver = self._solver if self._explicit_steps else None
                    return after
            except (_Undefined, ValueError, RuntimeError):  # the last two: SciPy met infinities or a singular matrix
                pass
            except Warning:  # its report of a failed step, where the host has made warnings errors
                raise StepFailed("undefined" if self._has_met_undefined else "stalled") from None
            self.close()
            self._first_step = 0.1 * (self._first_step or min(1e-3, self._t_end - self.t))
        raise StepFailed("undefined")

    def refine(self) -> bool:
        if self._rtol <= _TIGHTEST_RTOL:
            return False
        self._rtol, self._atol = max(self._rtol / 100, _TIGHTEST_RTOL), self._atol / 100
        self.close()
        return True

    def settings(self) -> dict[str, Any]:
        return {"name": self._name, "rtol": self._rtol, "atol": self._atol}
