"""The sweep rests on the order in which SciPy's kernel takes its entries, so that is held to a plain loop."""

import numpy as np
import pytest

from cmo_engine.graph.evaluation.sweeps import sweep


def in_a_loop(values, targets, sources, factors):
    values = values.copy()
    for target, source, factor in zip(targets, sources, factors, strict=True):
        values[target] += factor * values[source] if factor != 0 and values[source] != 0 else 0.0
    return values


def triangular(random, size, index_type):
    targets = np.sort(random.integers(1, size, 3 * size))
    return targets.astype(index_type), random.integers(0, targets).astype(index_type)


@pytest.mark.parametrize("index_type", [np.int32, np.intp])
@pytest.mark.parametrize("size", [2, 30, 20_000])
def test_each_entry_sees_what_those_before_it_added(size, index_type):
    random = np.random.default_rng(size)
    targets, sources = triangular(random, size, index_type)
    start, factors = random.random(size), random.random(len(targets))[::-1] / 2
    expected = in_a_loop(start, targets, sources, factors)
    np.testing.assert_allclose(sweep(start, targets, sources, factors, zero_wins=False), expected, rtol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_a_zero_wins_over_what_is_undefined(seed):
    random = np.random.default_rng(seed)
    targets, sources = triangular(random, 12, np.intp)
    start = random.choice([0.0, 1.0, np.nan], 12, p=[0.6, 0.3, 0.1])
    factors = random.choice([0.0, 2.0, np.inf, np.nan], len(targets), p=[0.5, 0.3, 0.1, 0.1])
    expected = in_a_loop(start, targets, sources, factors)
    np.testing.assert_array_equal(sweep(start, targets, sources, factors, zero_wins=True), expected)
