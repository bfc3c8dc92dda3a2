"""FL-CMO's outer controller: the rate v that each output is given, from the output and its integral."""

from typing import Protocol

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.graph.algebra import Form
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.model import Statement
from cmo_engine.language.expanding.expander import Abandoned, Expander
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.reading.source import read_source
from cmo_engine.language.reading.syntax import names_in
from cmo_engine.methods.flows.controllers.gain import Gain
from cmo_engine.methods.flows.controllers.plant import Plant, dense
from cmo_engine.spec.faults import Fault, RequestError
from cmo_engine.spec.limits import Limits


class OuterController(Protocol):
    has_integral: bool

    def rates(self, outputs: Floats, integrals: Floats | None) -> Floats: ...

    def slopes(self, outputs: Floats, integrals: Floats | None) -> tuple[Floats, Floats]:
        """The derivatives of the rates in the outputs and in the integrals, as matrices."""


class LinearOuter:
    """v = −kp·y − ki·∫y."""

    def __init__(self, plant: Plant, kp: Gain, ki: Gain) -> None:
        self._plant, self.kp, self.ki = plant, kp, ki
        self.has_integral = not ki.is_zero

    def rates(self, outputs: Floats, integrals: Floats | None) -> Floats:
        return -(self.kp @ outputs) if integrals is None else -(self.kp @ outputs) - self.ki @ integrals

    def slopes(self, outputs: Floats, integrals: Floats | None) -> tuple[Floats, Floats]:
        return -dense(self.kp.matrix(self._plant)), -dense(self.ki.matrix(self._plant))


class WrittenOuter:
    """The user's expression in `y` and `integral`, applied to each output. It may use the scalar parameters."""

    def __init__(self, text: str, count: int, parameters: dict[str, object], limits: Limits) -> None:
        faults: list[Fault] = []
        source = read_source("/method/law", text, limits.depth, faults)
        if source is None:
            raise RequestError(faults)
        expander = Expander(False, limits, faults)
        inputs = expander.algebra.builder.variables(2 * count)
        expander.names.values |= {name: value for name, value in parameters.items() if isinstance(value, float)}
        scope = Scope(count)
        scope.indices |= {"y": Form((inputs[:count],), 0), "integral": Form((inputs[count:],), 0)}
        expander.names.values |= scope.indices
        try:
            value = expander.within(source, scope, expander.scalar)
        except Abandoned:
            for fault in faults:
                fault.message = fault.message.partition(" Declare it")[0] + " A law is written in 'y' and 'integral'."
            raise RequestError(faults) from None
        rows, zero = np.full(count, expander.algebra.node(value)[0]), expander.algebra.node(0.0)[0]
        ends = np.full(2 * count, np.inf)
        statement = Statement(
            expander.algebra.builder.finish(), zero, inputs, -ends, ends, rows, -ends[:count], ends[:count]
        )
        self._program, self._count = Program(statement, limits.nonzeros), count
        self.has_integral = "integral" in names_in(source.tree)

    def _inputs(self, outputs: Floats, integrals: Floats | None) -> Floats:
        return np.concatenate([outputs, np.zeros(self._count) if integrals is None else integrals])

    def rates(self, outputs: Floats, integrals: Floats | None) -> Floats:
        return self._program.at(self._inputs(outputs, integrals)).rows

    def slopes(self, outputs: Floats, integrals: Floats | None) -> tuple[Floats, Floats]:
        slopes = self._program.dense_jacobian(self._program.at(self._inputs(outputs, integrals)).jacobian)
        return slopes[:, : self._count], slopes[:, self._count :]
