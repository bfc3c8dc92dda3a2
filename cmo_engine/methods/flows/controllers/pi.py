"""PI-CMO: dλ/dt = kp·dy/dt + ki·y. With kp = 0 it is PDGD.

A native inequality's multiplier is the controller's state u clipped at zero, and a clipped u leaks away:

    λ = max(u, 0),    du/dt = kp·dg/dt + ki·g − leak·min(u, 0).

With leak = ki/kp this is the gradient flow of the augmented Lagrangian; in a control engineer's terms, anti-windup.
"""

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, add_up
from cmo_engine.methods.flows.controllers.gain import Gain
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.controllers.plant import Matrix, Plant

_FASTEST_LEAK = 10.0  # times √ki, the loop's own frequency: keeps the leak finite as kp → 0


class PiLoop(ClosedLoop):
    def __init__(self, plant: Plant, kp: Gain, ki: Gain) -> None:
        self.plant, self.kp, self.ki = plant, kp, ki
        self.size = plant.states + plant.outputs
        self.has_sparse_jacobian = not plant.is_dense
        self._leak = np.fmin(ki.diagonal / kp.diagonal, _FASTEST_LEAK * np.sqrt(ki.diagonal))
        self._lowest = np.where(np.arange(plant.outputs) < plant.equalities, -np.inf, 0.0)

    def start(self, x: Floats, multipliers: Floats, is_warm: bool = False) -> Floats:
        plant = self.plant
        if is_warm and plant.is_clipped:  # an inactive inequality's state rests at ki·g/leak
            resting = np.fmin(self.ki.diagonal * plant.constraints(plant.at(x)) / self._leak, 0.0)
            multipliers = np.where(multipliers > self._lowest, multipliers, resting)
        return np.concatenate([plant.start(x, is_warm), multipliers])

    def read(self, state: Floats, t: float = 0.0) -> Reading:
        plant, n = self.plant, self.plant.n
        point, controls = plant.at(state, t), state[plant.states :]
        multipliers = np.maximum(controls, self._lowest) if plant.is_clipped else controls
        jacobian, outputs = plant.jacobian(point), plant.constraints(point)
        rate = np.empty(self.size)
        gradient = plant.gradient(point, state, rate)
        x_rate = rate[:n] = -gradient - add_up(plant.columns, jacobian * multipliers[plant.rows], n)
        output_rates = add_up(plant.rows, jacobian * x_rate[plant.columns], plant.outputs)
        if plant.time:
            output_rates += plant.time.output_rates(point)
        if plant.slacks:
            slacks, inequalities = state[plant.slack_states], slice(plant.equalities, None)
            slack_rates = rate[plant.slack_states] = -2 * slacks * multipliers[inequalities]
            outputs[inequalities] += slacks * slacks
            output_rates[inequalities] += 2 * slacks * slack_rates
        rate[plant.states :] = self.kp @ output_rates + self.ki @ outputs
        if plant.is_clipped:
            rate[plant.states :] += self._leak * (multipliers - controls)
        return Reading(state, rate, point, multipliers, t)

    def jacobian(self, reading: Reading) -> Matrix:
        plant, point = self.plant, reading.point
        hessian = plant.hessian_matrix(point, reading.multipliers, reading.state)
        jacobian = plant.jacobian_matrix(point, reading.state)
        passes = (reading.multipliers == reading.state[plant.states :]).astype(float)
        kp, pull = self.kp.matrix(plant), jacobian.T @ plant.diagonal(passes)
        in_state = kp @ (plant.jacobian_rate_matrix(point, reading.rate) - jacobian @ hessian)
        in_controls = -kp @ (jacobian @ pull) - plant.diagonal(self._leak * (1 - passes))
        blocks = [[-hessian, -pull], [in_state + self.ki.matrix(plant) @ jacobian, in_controls]]
        return np.block(blocks) if plant.is_dense else sparse.block_array(blocks, format="csc")
