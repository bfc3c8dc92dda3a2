"""Reading a request without solving it."""

import numpy as np

from cmo_engine.language.latex import typeset
from cmo_engine.running.preparation import Prepared, prepare
from cmo_engine.spec.limits import DEFAULT_LIMITS, Limits
from cmo_engine.spec.request import RequestLike
from cmo_engine.spec.result import Sizes, Validation


def validate(request: RequestLike, *, limits: Limits = DEFAULT_LIMITS) -> Validation:
    """Returns the request as it was read. Raises `RequestError` for exactly the requests that `solve` refuses."""
    return described(prepare(request, limits, None), limits)


def described(prepared: Prepared, limits: Limits) -> Validation:
    model, program = prepared.model, prepared.solver.formulation.program
    stated = model.statement
    equalities = int(np.count_nonzero(stated.row_lower == stated.row_upper))
    free = int(np.count_nonzero(stated.lower < stated.upper)) - model.is_moving
    flows = ["pi", "pdgd", *["fl"] * (equalities <= free)]
    return Validation(
        sizes=Sizes(
            variables=model.variable_layout.size,
            constraints=len(stated.rows),
            equalities=equalities,
            inequalities=len(stated.rows) - equalities,
            bounds=int(np.isfinite([stated.lower, stated.upper]).sum()),
            jacobian_nonzeros=len(program.jacobian_rows),
            hessian_nonzeros=len(program.hessian.rows),
        ),
        variables={name: list(block.shape) for name, block in model.variable_layout.blocks.items()},
        constraints={name: list(block.shape) for name, block in model.row_layout.blocks.items()},
        latex=typeset(prepared.request.problem, limits),
        methods=["auto"] * (not model.is_moving)
        + flows * (not (len(stated.integers) or model.has_logic or len(model.objectives) > 1)),
        warnings=model.warnings,
    )
