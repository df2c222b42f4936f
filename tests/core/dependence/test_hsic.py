import tracemalloc

import numpy as np
import pytest

import brute_force
from wellspec_core import hsic_test
from wellspec_core._dependence import hsic


def assert_close(actual, expected):
    assert actual[0] == pytest.approx(expected[0], rel=1e-4)
    log_p = np.log(max(expected[1], 1e-300))
    assert abs(np.log(max(actual[1], 1e-300)) - log_p) <= 1e-3 * (1 + abs(log_p))


@pytest.mark.parametrize("kind", brute_force.KINDS)
def test_agrees_with_dense_gram_matrices(kind):
    for columns in range(1, 16):
        generator = np.random.default_rng(columns)
        table = brute_force.awkward_table(generator, kind, int(generator.integers(20, 700)), columns + 2)
        x, y = table[:, :columns], table[:, columns : columns + 1 + (columns % 3 == 0)]
        y = generator.permutation(y) if columns % 2 else y
        result = hsic_test(x, y)
        bandwidths = brute_force.bandwidth(x), brute_force.bandwidth(y)
        assert result.bandwidths == pytest.approx(bandwidths, rel=1e-12)
        assert_close((result.statistic, result.p_value), brute_force.hsic(x, y, bandwidths))


@pytest.mark.parametrize("kind", ["normal", "counts", "zeros", "normalised counts", "duplicate rows"])
@pytest.mark.parametrize("columns", [1, 2])
def test_a_shared_low_rank_factor_gives_the_same_test(kind, columns, monkeypatch):
    monkeypatch.setattr(hsic, "_ROWS_WORTH_A_SHARED_FACTOR", 1)
    generator = np.random.default_rng(columns)
    table = brute_force.awkward_table(generator, kind, 3000, columns + 1)
    x, rows = table[:, 1:], np.sort(generator.permutation(3000)[:1500])
    kernel = hsic.PredictorKernel(x, x.std(), 10_000, 50)
    assert kernel._factor is not None
    for y in table[rows, :1], generator.permutation(table[rows, :1]):
        assert_close(kernel.test(rows, y, y.std()), brute_force.hsic(x[rows], y, (x.std(), y.std())))


@pytest.mark.parametrize("width", [1e-3, 3, 10, 30, 1000])
def test_extreme_bandwidths_keep_their_precision(width):
    x, y = np.random.default_rng(0).normal(size=(2, 400, 1))
    result = hsic_test(x, y, bandwidths=(width, 1))
    assert_close((result.statistic, result.p_value), brute_force.hsic(x, y, (width, 1)))


def test_memory_is_linear_in_the_rows():
    x = np.random.default_rng(0).normal(size=(12_000, 4))
    hsic_test(x[:50, 1:], x[:50, 0])
    tracemalloc.start()
    hsic_test(x[:, 1:], x[:, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000**2 * 8 / 100
