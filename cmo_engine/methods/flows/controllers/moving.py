"""Problems that move with the flow's own time: f(x, t) and h(x, t).

Then dh/dt = J·dx/dt + ∂h/∂t, and each law takes that whole rate:

    PI:  dλ/dt = kp·(J·dx/dt + ∂h/∂t) + ki·h,      FL:  λ = −(JJᵀ)⁻¹(J∇f + v − ∂h/∂t).

So under FL the constraints decay as if they stood still, while x lags behind the moving minimum. The Newton metric
also feeds ∂(∇f + Jᵀλ)/∂t forward, which removes the lag.
"""

import numpy as np

from cmo_engine.arrays import Floats, Indices, add_up
from cmo_engine.graph.evaluation.program import Point, Program
from cmo_engine.methods.flows.controllers.slopes import Slopes


class Time:
    """It is the program's variable n, the one after x."""

    def __init__(self, program: Program, n: int, output_nodes: Indices, signs: Floats) -> None:
        self._n, self._signs = n, signs
        self._slopes = Slopes(program, output_nodes, n + 1, first=n)
        self.direction: Floats = 1.0 * (np.arange(program.n) == n)

    def output_rates(self, point: Point) -> Floats:
        """Returns ∂h/∂t."""
        return self._signs * add_up(self._slopes.rows, self._slopes.at(point), len(self._signs))

    def gradient_rates(self, point: Point, row_multipliers: Floats) -> Floats:
        """Returns ∂(∇f + Jᵀλ)/∂t."""
        return point.program.hessian_times(point.hessian(row_multipliers), self.direction)[: self._n]
