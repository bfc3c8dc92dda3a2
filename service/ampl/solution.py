"""A result as a .sol file."""

from cmo_engine import Result
from cmo_engine.spec.result import WITHOUT_PRICES
from service.ampl.model import Translation

_CODES = {"optimal": 0, "infeasible": 200, "unbounded": 300}
_AT_A_LIMIT, _FAILED = 400, 500
_REALS_BY_VARIABLE = 4  # the kind of a suffix


def result_code(result: Result) -> int:
    """Nothing short of `optimal` is below 200, as clients take all of that range for solved."""
    if result.outcome in _CODES:
        return _CODES[result.outcome]
    has_a_point = result.outcome != "unsolved"
    return (
        _AT_A_LIMIT + (not has_a_point)
        if has_a_point or result.stop_reason in ("time_limit", "max_steps", "t_end")
        else _FAILED
    )


def solution_text(model: Translation, result: Result, solver: str) -> str:
    """A dual is the rate of the objective in a right side, which is our shadow price; `rc` is that in a bound."""
    has_prices, sense = result.outcome not in WITHOUT_PRICES, -1 if "maximize" in model.request["problem"] else 1
    duals = [result.shadow_prices[name] or 0.0 if name and has_prices else 0.0 for name in model.rows]
    costs = [0.0 - sense * (result.multipliers.bounds[name] or 0.0) * has_prices for name in model.variables]
    values = [result.variables[name] or 0.0 for name in model.variables]
    message = [" ".join(line.split()) for line in (f"{solver}: {result.outcome}. {result.message}", *result.warnings)]
    options = [
        0 if place == 1 and option == 3 else option for place, option in enumerate(model.options)
    ]  # 3 announces a tolerance
    counts = [len(duals), len(duals), len(values), len(values)]
    lines = [
        *message,
        "",
        "Options",
        len(options),
        *options,
        *counts,
        *duals,
        *values,
        f"objno 0 {result_code(result)}",
        f"suffix {_REALS_BY_VARIABLE} {len(costs)} {len('rc') + 1} 0 0",
        "rc",
        *(f"{place} {cost}" for place, cost in enumerate(costs)),
    ]
    return "".join(f"{line}\n" for line in lines)
