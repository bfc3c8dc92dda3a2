"""How wrong an answer on a mesh is, and where.

Where: a polynomial whose Legendre coefficients have not died away needs a shorter interval (Liu, Hager and Rao, 2018).
How much: by how far the answer moves when every interval is halved.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, irregular, largest
from cmo_engine.dynamics.collocation import Meshes
from cmo_engine.dynamics.mesh import DEGREE, Mesh, to_legendre
from cmo_engine.dynamics.transcription import Transcribed
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.evaluation.values import node_values

_LEAST_SIZE = 1e-3  # of what a quantity is made of: one that is smaller is measured against this
_ROUGH = 0.25  # a slower decay of the coefficients shows a kink, a jump or a layer
_FLAT = 30.0  # a step of a flat control times its width, over the error in the states
_SWING = 0.8  # of the range of a control
_MOST_PARTS = 6
_HALVING = 3.0  # the change over the error that is left, at second order: the least that a switch allows


class Roughness(NamedTuple):
    """By interval."""

    errors: Floats
    decays: Floats  # of the coefficients, from one to the next


def _tails(values: Floats, rules: Indices, is_state: bool) -> tuple[Floats, Floats]:
    """Returns the first coefficient that is left out, and the decay, of polynomials along the last axis."""
    coefficients = np.abs(np.einsum("...nj,nkj->...nk", values, to_legendre(is_state)[rules]))
    last, earlier = coefficients[..., -2:], coefficients[..., -4:-2]
    decays = np.fmin(np.sqrt(last.max(axis=-1) / earlier.max(axis=-1)), 1.0)
    return np.maximum(last[..., 1], last[..., 0] * decays) * decays, decays


def _sizes(values: Floats) -> Floats:
    """Returns each entry's, by row. One that is 0 throughout is measured against the others."""
    sizes: Floats = np.abs(values).max(axis=-1, initial=0.0) + 1e-300
    return sizes.clip(1e-6 * largest(sizes))


def _local_errors(transcribed: Transcribed, x: Floats) -> Iterator[tuple[int, Indices, Floats, Floats]]:
    """Yields a mesh's place, some of its intervals, and by entry their errors and decays."""
    mesh, statement = transcribed.meshes.domain, transcribed.model.statement
    every, places = np.arange(len(mesh)), np.arange(len(mesh))[:, None] * DEGREE + np.arange(DEGREE + 1)
    for name, function in transcribed.functions.items():
        if name in transcribed.meshes.flat:
            values = x[function.places[0, :, 1::DEGREE]]
            steps = np.abs(np.diff(np.pad(values, ((0, 0), (1, 1)), "edge"))) / _sizes(values)[:, None]
            yield 0, every, np.maximum(steps[:, 1:], steps[:, :-1]) * mesh.widths / _FLAT, np.ones(values.shape)
        for is_state in (True, False):
            values = x[function.places[:, (function.orders > 0) == is_state]].reshape(-1, len(mesh.points))
            tails, decays = _tails(values[:, places[:, 1 - is_state :]], mesh.rules, is_state)
            sizes = np.maximum(_sizes(values), 1e-6 * largest(x[function.places[0]]))
            yield 0, every, tails / sizes[:, None] * (1.0 if is_state else mesh.widths), decays
    limits = [
        rows[(statement.row_lower < statement.row_upper)[rows].all(axis=1)] for rows, _ in transcribed.families.values()
    ]
    nodes = [*(each.nodes.ravel() for each in transcribed.profiles), *(statement.rows[rows].ravel() for rows in limits)]
    graph = transcribed.model.outputs.statement if transcribed.model.outputs else statement
    values = node_values(graph, x, np.concatenate([statement.variables[:1], *nodes]))
    for which, own, intervals, widths, owners in transcribed.profiles:
        tails, decays = _tails(values[own], transcribed.meshes[:2][which].rules[intervals], False)
        totals = np.array([np.bincount(owners, each) for each in np.abs(values[own]).mean(axis=-1) * widths])
        # A quadrature is far more exact than the polynomial under it.
        yield which, intervals, tails * decays**3 * widths / (totals[:, owners] + 1e-300), decays
    for rows in limits:  # one may be broken between the points, if it comes near its end
        levels = values[statement.rows[rows]]
        room = np.fmin(statement.row_upper[rows] - levels, levels - statement.row_lower[rows])
        tails, decays = _tails(levels.reshape(len(rows), len(mesh), DEGREE), mesh.rules, False)
        is_near = room.reshape(*tails.shape, DEGREE).min(axis=-1) < 10 * tails
        yield 0, every, tails * decays * is_near / _sizes(levels)[:, None], decays


def roughness(transcribed: Transcribed, x: Floats) -> list[Roughness]:
    """Returns that of each mesh."""
    found = [Roughness(*np.zeros((2, len(mesh)))) for mesh in transcribed.meshes[:2]]
    for which, intervals, errors, decays in _local_errors(transcribed, x):
        if errors.size:
            worst = np.nan_to_num(errors).argmax(axis=0), np.arange(errors.shape[1])
            errors, decays = np.nan_to_num(errors[worst]), decays[worst]
            np.maximum.at(found[which].errors, intervals, errors)
            is_worst = errors == found[which].errors[intervals]
            found[which].decays[intervals[is_worst]] = decays[is_worst]
    return found


def refined(mesh: Mesh, rough: Roughness, aim: float) -> Mesh:
    """Returns the mesh with each interval split as its error asks. A rough one at an end is split towards that."""
    excess, is_rough = np.maximum(rough.errors / aim, 1.0), rough.decays > _ROUGH
    counts = np.minimum(np.ceil(excess ** np.where(is_rough, 1 / 3, 1 / (DEGREE + 1))), _MOST_PARTS).astype(np.intp)
    nearer, is_steep = 6.0 ** -np.arange(2, 4), is_rough & (excess > 1e3)
    further = np.append(is_steep[0] * mesh.widths[0] * nearer, 1 - is_steep[-1] * mesh.widths[-1] * nearer)
    return mesh.split(counts, further)


def halved(transcribed: Transcribed) -> Meshes:
    is_used = [bool(transcribed.functions), False]
    for profile in transcribed.profiles:
        is_used[profile.mesh] = True
    meshes = transcribed.meshes
    return meshes._replace(domain=meshes.domain.split(1 + is_used[0]), integrals=meshes.integrals.split(1 + is_used[1]))


def chattering(transcribed: Transcribed, x: Floats) -> frozenset[str]:
    """Returns the controls that swing between their bounds within neighbouring intervals, as on a singular arc. That
    gains from the mesh's error, and dies away only at first order."""
    found = set()
    for name, (places, _, orders, (lower, upper)) in transcribed.functions.items():
        changes = np.diff(
            x[places[0, :, 1:]].reshape(len(orders), -1, DEGREE) / (upper - lower).max(axis=1)[:, None, None]
        )
        swings = np.abs(changes).sum(axis=-1) - np.abs(changes.sum(axis=-1)) > _SWING
        if not orders.any() and (swings[:, 1:] & swings[:, :-1]).any():
            found.add(name)
    return frozenset(found)


def _results(transcribed: Transcribed, x: Floats) -> tuple[Floats, Floats]:
    """Returns the objective and the outputs that do not depend on t, and their sizes."""
    model, sizes = transcribed.model, np.abs(x)
    statement, nodes = (
        model.outputs.statement if model.outputs else model.statement,
        [np.array([model.statement.objective])],
    )
    for name, block in model.outputs.layout.blocks.items() if model.outputs else ():
        nodes += [statement.rows[block.offset : block.offset + block.size]] * (name not in transcribed.timed_outputs)
    for function in transcribed.functions.values():
        sizes[function.places] = np.abs(x[function.places]).max(axis=-1, keepdims=True)
    tape = Tape(statement.graph, statement.variables, np.concatenate(nodes))
    here, beside = (
        tape.values(each)[tape.outputs] for each in (x, x + _LEAST_SIZE * sizes * (1 + irregular(len(x)) / 4))
    )
    return here, np.fmax(np.abs(here), np.abs(beside - here)) + 1e-300


def distance(coarse: Transcribed, x: Floats, fine: Transcribed, y: Floats, units: Floats) -> float:
    """Returns the error of the finer answer, from its distance to the coarser. `units` are the scalars' least sizes."""
    (before, _), (after, sizes), count = _results(coarse, x), _results(fine, y), fine.scalars
    changes = [(after - before) / sizes, (y[:count] - x[:count]) / np.maximum(np.abs(y[:count]), _LEAST_SIZE * units)]
    for name, function in fine.functions.items():
        is_state = function.orders > 0
        values = coarse.meshes.domain.interpolated(
            x[coarse.functions[name].places[0, is_state]], fine.meshes.domain.points, True
        )
        own = y[function.places[0, is_state]]
        changes.append((own - values) / _sizes(own)[:, None])
    return max(largest(np.nan_to_num(each.ravel())) for each in changes) / _HALVING
