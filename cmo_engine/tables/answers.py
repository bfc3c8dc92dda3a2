"""An answer as tables: a column for each set, then values, errors and shadow prices."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from cmo_engine.spec.result import WITHOUT_PRICES, Result

Labels = tuple[str | int, ...]


class AnswerTable(NamedTuple):
    kind: str  # variable, output or constraint
    name: str
    axes: list[str]  # headings; none for a scalar
    columns: dict[str, Any]  # by heading, nested as the values are

    def rows(self) -> Iterator[tuple[Labels, list[float | None]]]:
        return entries(list(self.columns.values()))


def entries(columns: list[Any], labels: Labels = ()) -> Iterator[tuple[Labels, list[Any]]]:
    """Yields the labels of each entry of the first, with that entry of each."""
    if not isinstance(first := columns[0], list | dict):
        yield labels, columns
        return
    for key in first if isinstance(first, dict) else range(len(first)):
        yield from entries([None if each is None else each[key] for each in columns], (*labels, key))


def depth_of(value: Any) -> int:
    """Members that a family leaves out are null, so the first entry may not show it."""
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return 0 if parts is None else 1 + depth_of(next((each for each in parts if each is not None), None))


def sets_of(result: Result, field: str, name: str, value: Any) -> list[str | None]:
    """Returns the set of each axis, or None. A result of an early release does not know them."""
    known = (result.axes or {}).get(field, {}).get(name, [])
    return [*known, *[None] * (depth_of(value) - len(known))]


def tables_of(result: Result) -> Iterator[AnswerTable]:
    if result.mesh:  # the last index of whatever depends on it counts these
        yield AnswerTable("mesh", result.mesh.name, ["index"], {"value": result.mesh.points})
    statistics, has_prices = result.statistics, result.outcome not in WITHOUT_PRICES
    for field, heading, beside in (
        ("variables", "standard_error", statistics and statistics.standard_errors),
        ("outputs", "standard_error", statistics and statistics.output_errors),
        ("constraints", "shadow_price", has_prices and result.shadow_prices),
    ):
        for name, value in (getattr(result, field) or {}).items():
            sets = sets_of(result, field, name, value)
            axes = [each or "index" for each in sets]
            axes = [
                f"{each}_{axes[:place].count(each) + 1}" if axes.count(each) > 1 else each
                for place, each in enumerate(axes)
            ]
            yield AnswerTable(field[:-1], name, axes, {"value": value} | ({heading: beside[name]} if beside else {}))
    for name, value in result.variables.items() if result.solutions else ():
        ranked = {str(place): each.variables[name] for place, each in enumerate(result.solutions or (), 1)}
        axes = [each or f"index_{place}" for place, each in enumerate(sets_of(result, "variables", name, value))]
        yield AnswerTable("solution", f"solutions of {name}", ["solution", *axes], {"value": ranked})


def facts_of(result: Result) -> list[tuple[str, Any]]:
    facts: list[tuple[str, Any]] = [("outcome", result.outcome), ("objective", result.objective)]
    facts += [("is_global", result.is_global), ("message", result.message)]
    return facts + [("clash", each) for each in result.clash or ()] + [("warning", each) for each in result.warnings]
