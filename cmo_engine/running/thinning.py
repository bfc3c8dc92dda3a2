"""Fewer points of a trajectory. A worker needs this without loading the solver."""

from typing import Any


def spread(count: int, most: int) -> list[int]:
    """At most `most` of the positions 0 to count − 1, evenly spaced, with the first and the last."""
    return list(range(count)) if count <= most else [round(k * (count - 1) / (most - 1)) for k in range(most)]


def thinned(columns: dict[str, Any], max_points: int) -> dict[str, Any]:
    """Returns a trajectory in its JSON form, with at most this many of its points."""
    kept = spread(len(columns["step"]), max_points)

    def thin(column: Any) -> Any:
        if isinstance(column, dict):
            return {name: thin(inner) for name, inner in column.items()}
        return [column[k] for k in kept]

    return thin(columns)  # type: ignore[no-any-return]
