"""Where runs begin: at the request's start, at an earlier result, or at the draws of a multistart."""

from collections.abc import Iterator

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.graph.model import Model
from cmo_engine.methods.run import Start
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.spec.faults import quoted, refusal
from cmo_engine.spec.request import Distribution, Multistart
from cmo_engine.spec.result import WITHOUT_PRICES, Result

_WIDEST_BOX = 1e4  # times the start's size: bounds wider than this say nothing about where to look


def check_warm_start(model: Model, earlier: Result) -> list[str]:
    """Returns warnings of what cannot be carried over."""
    blocks = model.variable_layout.blocks
    if not (shared := [name for name in blocks if name in earlier.variables]):
        raise refusal("/warm_start", "That result has no variable of the same name as one here. Name another job.")
    if not (
        others := [
            name
            for name in shared
            if blocks[name].picks is None and len(blocks[name].unnest(earlier.variables[name])) != blocks[name].size
        ]
    ):
        return []
    what = "this was a cold start" if others == shared else "those began at their own starts"
    return [f"The warm start has other sizes for {', '.join(map(quoted, others[:10]))}, so {what}."]


def given_start(model: Model, earlier: Result | None) -> tuple[Solution, bool]:
    """With whether it is warm."""
    variables, multipliers, bounds = model.start.copy(), model.multiplier_start.copy(), np.zeros(len(model.start))
    is_warm = bool(earlier and model.variable_layout.overlay(variables, earlier.variables))
    if earlier and is_warm and earlier.outcome not in WITHOUT_PRICES:
        model.row_layout.overlay(multipliers, earlier.multipliers.constraints)
        model.variable_layout.overlay(bounds, earlier.multipliers.bounds)
    return Solution(variables, multipliers, bounds), is_warm


def starts(formulation: Formulation, multistart: Multistart | None, earlier: Result | None) -> Iterator[Start]:
    model = formulation.model
    given, is_warm = given_start(model, earlier)
    count = multistart.starts if multistart else 1
    if not multistart or not multistart.distribution or is_warm:
        count -= 1
        was_optimal = earlier and is_warm and earlier.outcome == "optimal"
        cold = Start(*formulation.forward(given_start(model, None)[0])) if was_optimal else None
        yield Start(*formulation.forward(given), is_warm, cold)
    if multistart:
        random = np.random.default_rng(multistart.seed)
        for _ in range(count):
            drawn = _draw(random, multistart.distribution, given.variables, model)
            yield Start(*formulation.forward(given._replace(variables=drawn)))


def _draw(random: np.random.Generator, distribution: Distribution | None, centre: Floats, model: Model) -> Floats:
    count = len(centre)
    if distribution is None:
        lower, upper = model.statement.lower, model.statement.upper
        centre = np.clip(centre, lower, upper)
        sizes = np.maximum(np.abs(centre), 1.0)
        around = centre + sizes * random.standard_normal(count) * random.choice([1.0, 3.0])
        reflected = np.where(around < lower, 2 * lower - around, np.where(around > upper, 2 * upper - around, around))
        return np.where(upper - lower <= _WIDEST_BOX * sizes, lower + (upper - lower) * random.random(count), reflected)
    if distribution.name == "uniform":
        return random.uniform(*distribution.interval, count)
    offsets = (distribution.scale or 1.0) * random.standard_normal(count)
    return centre + offsets if distribution.name == "normal" else np.abs(offsets)
