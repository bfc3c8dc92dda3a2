"""Where the data of a problem jump or bend in t: conditions, tables, impulses and steps."""

from itertools import product
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, where_true
from cmo_engine.dynamics.calculus import Domain
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.nodes import Graph
from cmo_engine.spec.faults import refusal

_DISTANCES, _MUCH = 0.1 * 4.0 ** -np.arange(13), 0.1  # from a landmark; of a function's size
_SAMPLES, _MOST_BREAKS, _MOST_LANDMARKS = 2000, 20_000, 50


class Breaks(NamedTuple):
    """All are shares of the domain. An impulse is a box of this width after its place."""

    jumps: Floats  # the value at one is that from the left
    landmarks: Floats  # such as the middle of exp(-(t - 37)**2), which a coarse mesh could step over
    impulse_width: float


def breaks_of(graph: Graph, now: int, is_known: Mask, impulses: Indices, domain: Domain, steps: Floats) -> Breaks:
    """`is_known` marks the nodes that depend on t alone."""
    width = 2.0 ** np.ceil(np.log2(max(1e-9, 1e5 * domain.slack)))
    if domain.is_free:
        return Breaks(steps, np.zeros(0), width)

    def lines(nodes: Indices) -> tuple[Floats, Floats, Mask]:
        """Returns their values at the start and their changes over the domain, and which are affine in t."""
        (roots, terms, weights), constants = terms_of(graph, nodes, np.ones(len(nodes)))
        slopes = np.bincount(roots, weights * (terms == now), len(nodes))
        return (
            constants + slopes * domain.start,
            slopes * domain.length,
            np.bincount(roots, terms != now, len(nodes)) == 0,
        )

    starts, changes, is_affine = lines(impulses)
    if not is_affine.all():
        raise refusal("/problem", "Write an impulse as DiracDelta(t - 12), and a sum of those for several.")
    doses = -starts / changes
    found, curved = [steps, doses, doses + width], list[int]()
    tests = where_true(is_known & graph.is_a(op.IS_POSITIVE, op.ABS))
    starts, changes, is_affine = lines(graph.argument(tests))
    found, curved = [*found, (-starts / changes)[is_affine]], tests[~is_affine].tolist()
    maxima = where_true(is_known & graph.is_a(op.MAXIMUM))
    first, second = (
        (lines(graph.argument(maxima, place)) for place in (0, 1) if len(maxima))
        if len(maxima)
        else (lines(maxima),) * 2
    )
    is_affine = first[2] & second[2] & (graph.arity[maxima] == 2)
    found.append(((second[0] - first[0]) / (first[1] - second[1]))[is_affine])
    floors = where_true(is_known & graph.is_a(op.FLOOR))
    for node, start, change, is_line in zip(floors.tolist(), *lines(graph.argument(floors)), strict=True):
        low, high = sorted((start, start + change))
        if is_line and high - low < _MOST_BREAKS:
            found.append((np.arange(np.floor(low), high + 1) - start) / change)
        else:
            curved.append(node)
    jumps = np.concatenate([*found, _by_bisection(graph, now, np.array(curved, np.intp), domain)])
    arguments = np.unique(graph.child[(is_known & ~graph.is_a(op.LINEAR))[graph.parent]])
    starts, changes, is_affine = lines(arguments)
    landmarks = np.unique((-starts / changes)[is_affine & (changes != 0)])
    landmarks = landmarks[np.abs(landmarks - 0.5) <= 0.5][:_MOST_LANDMARKS]
    smooth = where_true(is_known & ~graph.is_a(op.VARIABLE, op.LINEAR, op.IS_POSITIVE, op.FLOOR, op.MAXIMUM, op.SELECT))
    landmarks = (
        _with_their_flanks(Tape(graph, np.array([now]), smooth), landmarks, domain) if len(smooth) else landmarks
    )
    return Breaks(np.unique(jumps[np.abs(jumps - 0.5) <= 0.5 + domain.slack]), landmarks, width)


def _with_their_flanks(tape: Tape, landmarks: Floats, domain: Domain) -> Floats:
    """Adds the places beside each landmark between which some function of t makes much of its change."""
    found = [landmarks]
    for landmark, side in product(landmarks.tolist(), (-1, 1)):
        shares = landmark + side * _DISTANCES
        values = np.array(
            [tape.values(np.array([domain.start + each * domain.length]))[tape.outputs] for each in shares]
        )
        is_steep = (np.abs(np.diff(values, axis=0)) > _MUCH * np.abs(values).max(axis=0)).any(axis=1)[2:]
        # A tail reaches two distances further out than its steep part.
        found.append(shares[2:][np.convolve(is_steep, np.ones(4))[2:] > 0])
    return np.concatenate(found)


def _by_bisection(graph: Graph, now: int, nodes: Indices, domain: Domain) -> Floats:
    """Returns where these conditions or floors change, or the arguments of these Abs change their sign."""
    if not len(nodes):
        return np.zeros(0)
    is_abs = graph.is_a(op.ABS)[nodes]
    tape = Tape(graph, np.array([now]), np.where(is_abs, graph.argument(nodes), nodes))

    def state(share: float) -> bytes:
        values = tape.values(np.atleast_1d(domain.at(np.array(share))))[tape.outputs]  # type: ignore[arg-type]
        return (np.where(is_abs, values > 0, values) + 0.0).tobytes()

    shares, found = np.linspace(0, 1, _SAMPLES + 1).tolist(), list[float]()
    states = list(map(state, shares))
    for place in range(_SAMPLES):
        low, before = shares[place], states[place]
        while before != states[place + 1] and len(found) < _SAMPLES:
            high = shares[place + 1]
            while high - low > domain.slack / 4:
                low, high = (middle, high) if state(middle := (low + high) / 2) == before else (low, middle)
            found.append(high)
            low, before = high, state(high)
    return np.array(found)
