"""A trajectory as NumPy arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmo_engine import Trajectory
from cmo_engine.spec.numbers import flatten


@dataclass(frozen=True)
class TrajectoryArrays:
    """The first axis of each array runs over the points. NaN stands for null; a set's labels are in its order; a ragged
    family is flattened."""

    t: NDArray[np.float64]
    step: NDArray[np.int64]
    objective: NDArray[np.float64]
    feasibility: NDArray[np.float64]
    stationarity: NDArray[np.float64]
    variables: dict[str, NDArray[np.float64]]
    multipliers: dict[str, NDArray[np.float64]]


def _without_labels(value: Any) -> Any:
    entries = list(value.values()) if isinstance(value, dict) else value
    is_nested = isinstance(entries, list) and not set(map(type, entries)).isdisjoint((list, dict))
    return list(map(_without_labels, entries)) if is_nested else entries


def _array(column: list[Any]) -> NDArray[np.float64]:
    try:
        return np.array(_without_labels(column), float)
    except ValueError:
        return np.array([list(flatten(point)) for point in column], float)


def as_arrays(trajectory: Trajectory) -> TrajectoryArrays:
    return TrajectoryArrays(
        _array(trajectory.t),
        np.array(trajectory.step, np.int64),
        _array(trajectory.objective),
        _array(trajectory.feasibility),
        _array(trajectory.stationarity),
        {name: _array(column) for name, column in trajectory.variables.items()},
        {name: _array(column) for name, column in trajectory.multipliers.items()},
    )
