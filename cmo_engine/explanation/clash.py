"""Which constraints cannot hold together: each is left out in turn, and stays out if the rest still clash."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, Mask
from cmo_engine.graph.model import Model
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.spec.problem import Problem


class Clash:
    """`names` is a clash at all times, so the search may be cut short."""

    def __init__(self, model: Model, problem: Problem) -> None:
        self._model, rows, variables = model, model.row_layout.blocks, model.variable_layout.blocks
        # Each row and each bound belongs to a group, or else (−1) is implied, as those of a binary variable are.
        self._labels = list(rows)
        self._groups = [np.arange(len(rows)).repeat([block.size for block in rows.values()])]
        self._groups[0] = np.pad(
            self._groups[0], (0, len(model.statement.rows) - model.row_layout.size), constant_values=-1
        )
        self._groups += [np.full(len(model.start), -1) for _ in range(2)]
        self._is_binary = np.zeros(len(model.start), bool)
        for key, variable in (problem.variables or {}).items():
            name = key.partition("(")[0].strip()
            places = slice(variables[name].offset, variables[name].offset + variables[name].size)
            self._is_binary[places] = bool(variable.binary)
            for side, end in ((1, "lower"), (2, "upper")):
                if getattr(variable, end) is not None:
                    self._groups[side][places] = len(self._labels)
                    self._labels.append(f"{name}.{end}")
        self._is_kept = np.ones(len(self._labels) + 1, bool)

    @property
    def names(self) -> list[str]:
        return [label for label, is_kept in zip(self._labels, self._is_kept, strict=False) if is_kept]

    def narrow(self, parts: Solution | None, is_infeasible: Callable[[Model], bool]) -> None:
        """`parts` is the point of least violation, with the multipliers that have a part in it."""
        start = parts.variables if parts else self._model.start
        whole, self._is_kept = self._is_kept, self._involved(parts) if parts else self._is_kept
        if parts and not is_infeasible(self._only(self._is_kept, start)):  # it may rest on bounds that do not pull
            self._is_kept = whole
        for group in range(len(self._labels)):
            if self._is_kept[group] and np.count_nonzero(self._is_kept) > 2:
                others = self._is_kept & (np.arange(len(self._is_kept)) != group)
                if is_infeasible(self._only(others, start)):
                    self._is_kept = others

    def _involved(self, parts: Solution) -> Mask:
        _, multipliers, bounds = parts
        is_involved = np.zeros(len(self._is_kept), bool)
        for groups, has_part in zip(self._groups, (multipliers != 0, bounds < 0, bounds > 0), strict=True):
            is_involved[groups[has_part]] = True
        is_involved[-1] = True
        return is_involved

    def _only(self, is_kept: Mask, start: Floats) -> Model:
        model, (rows, lower, upper) = self._model, (is_kept[groups] for groups in self._groups)
        extension = Extension(stated := model.statement)
        nothing = extension.add_constant(0.0)
        statement = replace(
            extension.statement,
            objective=nothing,
            rows=stated.rows[rows],
            row_lower=stated.row_lower[rows],
            row_upper=stated.row_upper[rows],
            lower=np.where(lower, stated.lower, np.where(self._is_binary, 0.0, -np.inf)),
            upper=np.where(upper, stated.upper, np.where(self._is_binary, 1.0, np.inf)),
        )
        return replace(model, statement=statement, start=start, multiplier_start=np.zeros(len(statement.rows)))
