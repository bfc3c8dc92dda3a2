"""A run as a picture: its fit to the data, where it has one, and its convergence."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from cmo_client import TrajectoryArrays
from cmo_engine import Result
from cmo_engine.spec.explanations import MeshState
from cmo_engine.spec.faults import printable
from service.cli.inputs import InputError
from service.fit import Fit

_MOST_LINES, _MOST_IN_A_LEGEND, _MOST_PANELS = 60, 10, 8


def check_path(path: Path) -> None:
    if not path.resolve().parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist.")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot write {path}: end its name with .png, .svg or .pdf.")


def _draw_fit(panels: Any, fit: Fit) -> None:
    across, readings = map(printable, fit.names)
    panels[0].plot(fit.x, fit.y, "o", markersize=4, label="data")
    panels[0].plot(*fit.curve, label="fitted")
    panels[0].set(title="Fit", xlabel=across, ylabel=readings)
    panels[0].legend()
    panels[1].plot(fit.x, fit.y - fit.fitted, "o", markersize=4)
    panels[1].axhline(0, color="grey", linewidth=0.8)
    panels[1].set(title="Data less fit", xlabel=across)


def _draw_functions(figure: Figure, result: Result, mesh: MeshState) -> None:
    """A panel for each, with the data that it was fitted to."""
    names = mesh.functions[:_MOST_PANELS]
    panels = np.atleast_1d(figure.subplots(len(names), 1, sharex=True))
    for panel, name in zip(panels, names, strict=True):
        for label, values in islice(curves(name, result.variables[name]), _MOST_LINES):
            [line] = panel.plot(mesh.points, values, label=printable(label))
            if readings := mesh.readings.get(label):
                panel.plot(readings.t, readings.values, "o", markersize=4, color=line.get_color())
        panel.set_ylabel(printable(name), parse_math=False)
        if 1 < len(panel.get_legend_handles_labels()[0]) <= _MOST_IN_A_LEGEND:
            panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    panels[-1].set_xlabel(mesh.name, parse_math=False)


def curves(name: str, value: Any, labels: tuple[str, ...] = ()) -> Iterator[tuple[str, list[float]]]:
    if isinstance(value, list) and not isinstance(value[0], list | dict):
        yield name + f"[{', '.join(labels)}]" * bool(labels), value
        return
    for label, part in value.items() if isinstance(value, dict) else enumerate(value):
        yield from curves(name, part, (*labels, str(label)))


def draw(trajectory: TrajectoryArrays, result: Result, fit: Fit | None, path: Path) -> None:
    figure = Figure(figsize=(10, 10 if fit else 7), layout="constrained")
    if result.mesh and result.mesh.functions:
        _draw_functions(figure, result, result.mesh)
    else:
        _draw_run(figure, trajectory, result, fit)
    figure.suptitle(f"{result.method['name']}: {result.outcome} after {result.steps:,} steps")
    try:
        with warnings.catch_warnings(action="ignore"):  # a glyph that the font lacks
            figure.savefig(path, dpi=120)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {error}") from None


def _draw_run(figure: Figure, trajectory: TrajectoryArrays, result: Result, fit: Fit | None) -> None:
    *top, (objective, residuals), (variables, multipliers) = figure.subplots(3 if fit else 2, 2)
    if fit:
        _draw_fit(top[0], fit)
    by_step = result.method["name"] == "auto"  # its time steps span many orders of magnitude
    axis = trajectory.step if by_step else trajectory.t
    objective.plot(axis, trajectory.objective)
    objective.set_title("Objective")
    for name in ("feasibility", "stationarity"):
        residuals.semilogy(axis, np.maximum(getattr(trajectory, name), 1e-16), label=name)
    residuals.set_title("Residuals")
    residuals.legend()
    for panel, title, columns in (
        (variables, "Variables", trajectory.variables),
        (multipliers, "Multipliers", trajectory.multipliers),
    ):
        series = (
            (printable(name) + (f"[{','.join(map(str, index))}]" if index else ""), values[(slice(None), *index)])
            for name, values in columns.items()
            for index in np.ndindex(values.shape[1:])
        )
        shown = list(islice(series, _MOST_LINES))
        lines = [panel.plot(axis, values, linewidth=1.2)[0] for _, values in shown]
        if 0 < len(lines) <= _MOST_IN_A_LEGEND:
            for label in panel.legend(lines, [name for name, _ in shown]).get_texts():
                label.set_parse_math(False)
        panel.set(title=title, xlabel="step" if by_step else "t", visible=bool(lines))
