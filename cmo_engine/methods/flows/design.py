"""From a request to a closed loop: the plant, the law that the request names, and its gains."""

from typing import Any

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.graph.model import Model
from cmo_engine.methods.flows.checks import check_loop, check_plant
from cmo_engine.methods.flows.controllers.fl import FlLoop, choose_factorization
from cmo_engine.methods.flows.controllers.gain import read_gain
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.controllers.newton import NewtonLoop
from cmo_engine.methods.flows.controllers.outer import LinearOuter, OuterController, WrittenOuter
from cmo_engine.methods.flows.controllers.pi import PiLoop
from cmo_engine.methods.flows.controllers.plant import Plant
from cmo_engine.methods.flows.controllers.tuning import complete_gains, tuned_mu
from cmo_engine.methods.run import Start
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.split import SplitKinks, split_kinks
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Integrator, Request


class Design:
    """Making one checks that the request's settings fit the problem."""

    def __init__(self, request: Request, model: Model, limits: Limits) -> None:
        self._request, self._limits, method = request, limits, request.method
        self.formulation = Formulation(model, limits.nonzeros, [split_kinks] * (method.kinks == "proximal"))
        split = next((each for each in self.formulation.links if isinstance(each, SplitKinks)), None)
        self.plant = Plant(self.formulation.program, method.inequalities == "slack", split, model.is_moving)
        self._law = None
        if method.law is not None:
            self._law = WrittenOuter(method.law, self.plant.outputs, request.problem.parameters, limits)
        check_plant(self.plant, method, limits)
        self.initial = self.at_time(0.0)
        # With stand-ins for the gains that are left out, this checks those that are given.
        kp, ki = (1.0 if gain is None else gain for gain in (method.kp, method.ki))
        loop = self.loop(kp, ki, np.zeros(self.plant.n))
        check_loop(loop, request.integrator or Integrator(), request.analysis, limits)

    def at_time(self, t: float) -> "Design":
        """Returns the design for the problem as it stands at that time. Its loop has the same state."""
        model = self.formulation.model
        return Design(self._request, model.at_time(t), self._limits) if model.is_moving else self

    def tuned(self, x: Floats) -> dict[str, Any]:
        """Returns the method with all that was left out of it, tuned at the start x."""
        given, plant = self._request.method, self.initial.plant
        method, origin = given.model_dump(exclude_none=True), plant.at(x)
        if not self._law:
            method["kp"], method["ki"] = complete_gains(given, plant, origin)
        if plant.kinks:
            method["mu"] = given.mu or tuned_mu(plant.kinks, plant, origin)
        if plant.outputs > plant.equalities:
            method.setdefault("inequalities", "native")
        if given.name == "fl" and given.metric != "newton":
            method["factorization"] = choose_factorization(plant, given)
        return method

    def loop(self, kp: Any, ki: Any, x: Floats) -> ClosedLoop:
        method, plant = self._request.method, self.plant
        outer: OuterController | None = self._law
        if outer is None:
            rows = self.formulation.model.row_layout
            gains = read_gain(kp, "kp", plant, rows), read_gain(ki, "ki", plant, rows)
            if method.name != "fl":
                return PiLoop(plant, *gains)
            outer = LinearOuter(plant, *gains)
        if method.metric == "newton":
            return NewtonLoop(plant, outer, method, self.initial.plant.at(x))
        return FlLoop(plant, outer, method)

    def started(self, method: dict[str, Any], start: Start) -> tuple[ClosedLoop, Reading]:
        """Returns the loop of a tuned method, and its first reading."""
        plant = self.plant
        if plant.kinks:
            plant.kinks.set_gains(method["mu"], plant.at(start.x))
        loop = self.loop(method.get("kp"), method.get("ki"), start.x)
        multipliers = plant.output_multipliers(start.multipliers, start.bound_multipliers)
        return loop, loop.read(loop.start(start.x, multipliers, start.is_warm))
