"""An answer as pandas objects, and as a notebook shows it."""

import re
from html import escape
from importlib import import_module
from itertools import islice
from typing import Any

from cmo_engine.spec.result import Result
from cmo_engine.tables.answers import AnswerTable, entries, facts_of, sets_of, tables_of

_MOST_ROWS, _MOST_TABLES = 12, 12


def as_pandas(result: Result, field: str) -> dict[str, Any]:
    fields = {
        "variables": {"variables": result.variables, "outputs": result.outputs or {}},
        "constraints": {"constraints": result.constraints},
        "shadow_prices": {"constraints": result.shadow_prices},
        "standard_errors": {"variables": result.statistics.standard_errors if result.statistics else {}},
    }
    if field not in fields:
        raise ValueError(f"The field is one of {', '.join(fields)}.")
    found: dict[str, Any] = {}
    for own, values in reversed(fields[field].items()):
        found |= {
            name: _framed(result, name, value, sets_of(result, own, name, value)) for name, value in values.items()
        }
    return {name: found[name] for values in fields[field].values() for name in values}


def _framed(result: Result, name: str, value: Any, sets: list[str | None]) -> Any:
    pd = import_module("pandas")  # the user's own: cmo does not depend on it

    def index(labels: list[Any], over: str | None) -> Any:
        if (given := result._indexes.by_set.get(over or "")) is not None:
            return given.take(given.astype(str).get_indexer(labels))
        if labels == list(range(len(labels))):
            return pd.RangeIndex(len(labels), name=over)
        are_whole = all(re.fullmatch(r"0|-?[1-9]\d{0,14}", str(each)) for each in labels)
        return pd.Index(list(map(int, labels)) if are_whole else labels, name=over)

    if not sets:
        return value
    rows = [(labels, entry) for labels, (entry,) in entries([value]) if len(labels) == len(sets)]
    levels = [[labels[place] for labels, _ in rows] for place in range(len(sets))]
    values = pd.Series(
        [entry for _, entry in rows], name=name, dtype=None if all(type(each) is int for _, each in rows) else float
    )
    if len(sets) != 2:
        indexes = list(map(index, levels, sets))
        return values.set_axis(indexes[0] if len(sets) == 1 else pd.MultiIndex.from_arrays(indexes))
    down, across = (list(dict.fromkeys(each)) for each in levels)
    table = values.set_axis(pd.MultiIndex.from_arrays(levels)).unstack().loc[down, across]
    return table.set_axis(index(down, sets[0])).set_axis(index(across, sets[1]), axis=1)


def as_html(result: Result) -> str:
    outcome, objective, _, message, *others = facts_of(result)
    tables = list(tables_of(result))
    scalars = [each for each in tables if not each.axes]
    parts = [f"<p><b>{outcome[1]}</b>: {escape(message[1])} The objective is <b>{_shown(objective[1])}</b>.</p>"]
    parts += [f"<p><i>{kind}</i>: {escape(text)}</p>" for kind, text in others[: 2 * _MOST_ROWS]]
    for kind in ("variable", "output", "constraint"):
        if own := [each for each in scalars if each.kind == kind]:
            columns = {heading: {each.name: each.columns[heading] for each in own} for heading in own[0].columns}
            parts.append(_table(AnswerTable(kind, "", [kind], columns)))
        parts += islice((_table(each) for each in tables if each.axes and each.kind == kind), _MOST_TABLES)
    return f"<div>{''.join(parts)}</div>"


def _shown(cell: Any) -> str:
    return "" if cell is None else f"{cell:.7g}" if isinstance(cell, float) else escape(str(cell))


def _table(table: AnswerTable) -> str:
    rows = [(*labels, *values) for labels, values in islice(table.rows(), _MOST_ROWS + 1)]
    rows[_MOST_ROWS:] = [("…",)] * (len(rows) > _MOST_ROWS)
    header = "".join(f"<th>{escape(each)}</th>" for each in (*table.axes, *table.columns))
    body = "".join(f"<tr>{''.join(f'<td>{_shown(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return (
        f"<table><caption>{escape(table.name)}</caption><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>"
    )
