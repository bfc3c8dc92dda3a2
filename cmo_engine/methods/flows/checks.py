"""Settings of a flow that do not fit its problem."""

from cmo_engine.methods.flows.controllers.fl import choose_factorization
from cmo_engine.methods.flows.controllers.loop import ClosedLoop
from cmo_engine.methods.flows.controllers.newton import MOST_LINEARIZED, MOST_STATES
from cmo_engine.methods.flows.controllers.plant import Plant
from cmo_engine.methods.flows.controllers.theory import check_analysis_size
from cmo_engine.spec.faults import refusal
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Integrator, Method


def check_plant(plant: Plant, method: Method, limits: Limits) -> None:
    if plant.kinks and plant.kinks.linearized_entries > limits.nonzeros:
        raise refusal(
            "/method/kinks",
            f"Each norm or maximum couples all its arguments, which is past the limit of {limits.nonzeros:,} nonzeros. "
            "Use the method 'auto'.",
        )
    if method.name != "fl":
        return
    if plant.equalities > plant.n:
        raise refusal(
            "/method/name",
            f"'fl' needs no more equalities than free variables, and this problem has {plant.equalities} and "
            f"{plant.n}. Use the method 'pi', which has no such limit, or 'auto'.",
        )
    if method.metric == "newton" and (size := max(plant.states, plant.outputs)) > MOST_STATES:
        raise refusal(
            "/method/metric",
            f"The Newton metric is dense, and takes up to {MOST_STATES:,} states or outputs, not {size:,}. "
            "Leave out 'metric', or use the method 'auto'.",
        )
    factorization = choose_factorization(plant, method)
    if method.perturbation and factorization in ("cg", "sparse"):
        raise refusal("/method/perturbation", "A perturbed inverse is dense. Leave out 'factorization'.")
    if factorization in ("cholesky", "qr") and plant.row_outputs * max(plant.n, plant.row_outputs) > limits.nonzeros:
        raise refusal(
            "/method/factorization",
            f"Dense, the Jacobian is past the limit of {limits.nonzeros:,} nonzeros. Use 'sparse' or 'cg'.",
        )


def check_loop(loop: ClosedLoop, integrator: Integrator, is_analysed: bool, limits: Limits) -> None:
    name = integrator.name
    if (name == "lsoda" or (name == "bdf" and not loop.has_sparse_jacobian)) and loop.size**2 > limits.nonzeros:
        raise refusal(
            "/integrator/name",
            f"'{name}' needs a dense Jacobian of {loop.size:,} states, past the limit of {limits.nonzeros:,} "
            "nonzeros. Use 'auto'.",
        )
    if not loop.is_cheap_to_linearize and (is_analysed or name in ("lsoda", "bdf")):
        where, what = ("/analysis", "analysis") if is_analysed else ("/integrator/name", name)
        raise refusal(
            where,
            f"Under the Newton metric, '{what}' takes up to {MOST_LINEARIZED} states, not {loop.size:,}. Leave it out.",
        )
    if is_analysed:
        check_analysis_size(loop.size)
