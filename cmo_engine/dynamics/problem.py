"""A problem with a domain or integrals, ready to be put on any mesh."""

import re
from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.dynamics.collocation import Meshes
from cmo_engine.dynamics.mesh import DEGREE, Mesh, with_edges
from cmo_engine.dynamics.reading import parse
from cmo_engine.dynamics.starts import through_what_is_known, without_idle_bounds
from cmo_engine.dynamics.survey import survey
from cmo_engine.dynamics.transcription import Transcribed, transcribed
from cmo_engine.graph.algebra import Algebra
from cmo_engine.language.declaring.definitions import heading
from cmo_engine.language.problem import Variation
from cmo_engine.spec.faults import RequestError, pointer
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.problem import Problem
from cmo_engine.spec.result import Result

_FIRST_INTERVALS = 8
_INTEGRAL = re.compile(r"(?i)\b(integral|integrate)\s*\(")


def needs_a_mesh(problem: Problem, outputs: dict[str, str]) -> bool:
    objectives = problem.minimize or problem.maximize or []
    texts = [
        *([objectives] if isinstance(objectives, str) else objectives),
        *(each.expression for each in problem.constraints),
    ]
    text = " ".join([*texts, *problem.definitions.values(), *outputs.values()])
    names = set(_INTEGRAL.findall(text)) if "ntegra" in text or "NTEGRA" in text else set()
    return bool(problem.domain or (names and names - {heading(key)[0] for key in problem.definitions}))


class Continuous:
    """`first` is the problem on its first mesh. Making one finds all faults of the request."""

    def __init__(
        self, problem: Problem, outputs: dict[str, str], limits: Limits, earlier: Result | None = None
    ) -> None:
        self.stated, self._limits = parse(problem, outputs, limits), limits
        self.survey = survey(self.stated, limits) if self.stated.time else None
        meshes = Meshes(self._first_mesh(earlier), Mesh(np.linspace(0, 1, _FIRST_INTERVALS + 1), "all"))
        try:
            self.first = self.on(meshes)
        except RequestError as error:
            if not (self.survey and all("no finite real value" in each.message for each in error.errors)):
                raise
            self.first = self.on(meshes._replace(domain=replace(meshes.domain, open="last")))
        start = through_what_is_known(self.first, self.first.model.start) if self.survey else self.first.model.start
        self.first.model = replace(self.first.model, start=start if earlier is None else self._from(earlier, start))

    def _first_mesh(self, earlier: Result | None) -> Mesh:
        if not self.survey:
            return Mesh(np.array([0.0, 1.0]))
        (jumps, landmarks, _), slack, edges = self.survey.breaks, self.survey.slack, np.array([0.0, 1.0])
        for further, apart in ((jumps, 1e3 * slack), (self.survey.points, 1e3 * slack), (landmarks, 1e5 * slack)):
            edges = with_edges(edges, further, apart)
        if earlier and earlier.mesh and earlier.outcome == "optimal":  # its mesh was halved at the end
            edges = with_edges(edges, _shares(earlier)[:: 2 * DEGREE], 1e5 * slack)
        mesh = Mesh(edges, slack=slack)
        return mesh.split(np.ceil(mesh.widths * _FIRST_INTERVALS - 1e-9).astype(np.intp))

    def _from(self, earlier: Result, start: Floats) -> Floats:
        first, x = self.first, start.copy()
        first.model.variable_layout.overlay(x, earlier.variables)
        mesh, length = first.meshes.domain, np.ptp(np.array(earlier.mesh.points, float)) if earlier.mesh else 1.0
        for name, function in first.functions.items() if earlier.mesh else ():
            block = first.model.variable_layout.blocks[name]
            *levels, last = block.levels
            count = len(shares := _shares(earlier))
            given = block._replace(levels=[*levels, last._replace(lengths=np.full(len(last.lengths), count))])
            values = np.array(given.unnest(earlier.variables.get(name)), float)
            if values.size == len(function.orders) * count and np.isfinite(values).all():
                values = values.reshape(-1, count)
                for level, places in enumerate(function.places):
                    is_own = np.maximum(function.orders, 1) > level
                    x[places[is_own]] = [np.interp(mesh.points, shares, each) for each in values[is_own]]
                    values = np.asarray(np.gradient(values, shares * length, axis=1))
        return x

    def on(self, meshes: Meshes, variation: Variation | None = None, algebra: Algebra | None = None) -> Transcribed:
        self.stated.parsed.faults.clear()
        found = transcribed(self.stated, self.survey, meshes, self._limits, variation, algebra)
        found.timed_outputs = {
            name for name in self.stated.parsed.outputs if pointer("outputs", name) in found.timed_outputs
        }
        found.model = found.model if variation else without_idle_bounds(found)
        return found


def _shares(earlier: Result) -> Floats:
    points = np.array(earlier.mesh.points if earlier.mesh else [], float)
    return (points - points[0]) / (points[-1] - points[0])  # type: ignore[no-any-return]
