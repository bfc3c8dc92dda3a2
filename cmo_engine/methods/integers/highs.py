"""A mixed-integer linear program, handed to HiGHS."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, Indices

Status = Literal["solved", "infeasible", "unbounded", "failed"]
_STATUS: dict[str, Status] = {
    "kOptimal": "solved",
    "kModelEmpty": "solved",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "unbounded",
}
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "mip_abs_gap": 1e-9,
    "mip_feasibility_tolerance": 1e-7,
    "small_matrix_value": 1e-12,
}


class Ending(NamedTuple):
    status: Status  # "unbounded" stands for "or else infeasible"
    x: Floats
    bound: float
    nodes: int


class Milp:
    """minimize costs·x + offset within bounds and rows. `units` and `worth` are the sizes of x and of that cost."""

    def __init__(
        self, costs: Floats, offset: float, ends: tuple[Floats, Floats], integers: Indices, units: Floats, worth: float
    ) -> None:
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._units, self._worth, self._integers = units.copy(), worth, integers.astype(np.int32)
        self._units[integers] = 1.0
        self.set(**_OPTIONS)
        columns = np.arange(len(costs), dtype=np.int32)
        self._highs.addVars(len(costs), ends[0] / self._units, ends[1] / self._units)
        self._highs.changeColsCost(len(costs), columns, costs * self._units / worth)
        self._highs.changeObjectiveOffset(offset / worth)
        self.set_integrality(True)

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def set_integrality(self, is_on: bool) -> None:
        kinds = np.full(len(self._integers), is_on, np.uint8)
        self._highs.changeColsIntegrality(len(self._integers), self._integers, kinds)

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> None:
        """Each is scaled to entries about 1, as the tolerances are absolute."""
        matrix = sparse.csr_array(matrix @ sparse.diags_array(self._units))
        matrix.eliminate_zeros()
        counts = np.diff(matrix.indptr)
        logs = np.bincount(np.arange(len(counts)).repeat(counts), np.log2(np.abs(matrix.data)), len(counts))
        largest = abs(matrix).max(axis=1).toarray() if len(counts) else np.zeros(0)
        factors = 2.0 ** -np.maximum(logs / np.maximum(counts, 1), np.log2(largest) - 20).round()
        arrays = (
            matrix.indptr[:-1].astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data * factors.repeat(counts),
        )
        self._highs.addRows(len(counts), lower * factors, upper * factors, matrix.nnz, *arrays)

    def solve(
        self,
        gap: float,
        on_point: Callable[[Floats], None],
        on_progress: Callable[[int, float], None],
        start: Floats | None = None,
    ) -> Ending:
        """An exception from a callback stops the search, and is raised again."""
        highs, raised = self._highs, list[BaseException]()

        def guarded(action: Callable[[Any], None], may_stop: bool) -> Callable[[Any], None]:
            def call(event: Any) -> None:
                try:
                    if not raised:
                        action(event.data_out)
                except BaseException as error:
                    raised.append(error)
                if may_stop:
                    event.interrupt(bool(raised))

            return call

        highs.clearCallbacks()
        highs.cbMipImprovingSolution.subscribe(
            guarded(lambda out: on_point(np.array(out.mip_solution) * self._units), False)
        )
        highs.cbMipInterrupt.subscribe(
            guarded(lambda out: on_progress(out.mip_node_count, out.mip_dual_bound * self._worth), True)
        )
        self.set(mip_rel_gap=gap)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start / self._units)
        highs.run()
        if raised:
            raise raised[0]
        info, x = highs.getInfo(), np.array(highs.getSolution().col_value) * self._units
        bound = info.mip_dual_bound if info.mip_node_count >= 0 else info.objective_function_value
        return Ending(
            _STATUS.get(highs.getModelStatus().name, "failed"), x, bound * self._worth, max(info.mip_node_count, 1)
        )
