"""The compiled loops against plain NumPy."""

import numpy as np
import pytest

from wellspec_core._calibrated.counts import kernels

CELLS, NODES, CLASSES, STEP = 200, 9, 3, 0.1


def random_floats(generator, *shape):
    return generator.random(shape, np.float32)


def test_a_table_is_interpolated_and_averaged_over_the_nodes():
    generator = np.random.default_rng(0)
    table = random_floats(generator, CLASSES, 41, kernels.WIDTH)
    classes = generator.integers(CLASSES, size=(CELLS, NODES))
    observed = 6 * random_floats(generator, CELLS) - 3  # Some fall beyond either end of the table.
    means, weights = random_floats(generator, 2, CELLS, NODES)
    per_node = np.array([1, 15])
    likelihoods, averages, terms = kernels.average_table(table, STEP, classes, observed, means, weights, per_node)

    places = np.minimum((observed[:, None] - means) / STEP + 20, 39.99)
    expected = np.empty((kernels.WIDTH, CELLS, NODES))
    for column, cell, node in np.ndindex(expected.shape):
        value = np.interp(places[cell, node], np.arange(41), table[classes[cell, node], :, column])
        expected[column, cell, node] = weights[cell, node] * value
    np.testing.assert_allclose(likelihoods, expected[0].sum(axis=1) + kernels.STRAY_DENSITY, rtol=1e-4)
    np.testing.assert_allclose(averages, expected.sum(axis=2).T / likelihoods[:, None], rtol=1e-4)
    np.testing.assert_allclose(terms, expected[per_node] / likelihoods[:, None], atol=1e-4)


@pytest.mark.parametrize("width", [1, 4, 16, 17, 35])
def test_a_basis_of_any_width_is_summed_over_the_nodes(width):
    generator = np.random.default_rng(1)
    terms, basis = random_floats(generator, CELLS, NODES), random_floats(generator, 50, width)
    places = generator.integers(50, size=(CELLS, NODES)).astype(np.int16)
    expected = (terms[:, :, None] * basis[places]).sum(axis=1)
    np.testing.assert_allclose(kernels.sum_over_nodes(terms, places, basis), expected, rtol=1e-5)


@pytest.mark.parametrize("laws", [1, NODES])
@pytest.mark.parametrize("points", [5, 32, 73])
def test_the_noises_quantiles_invert_its_distribution(laws, points):
    generator = np.random.default_rng(2)
    counting = 0.1 + random_floats(generator, CLASSES, points + 40)
    density = 0.1 + random_floats(generator, points)
    classes = generator.integers(CLASSES, size=CELLS)
    residuals = 6 * random_floats(generator, CELLS, laws) - 3
    levels = random_floats(generator, CELLS, NODES)
    quantiles = kernels.noise_quantiles(counting, density, STEP, classes, residuals, levels)

    edges = (np.arange(points + 1) - points / 2) * STEP
    for cell, node in np.ndindex(CELLS, NODES):
        place = np.clip(20 - residuals[cell, node % laws] / STEP, 0, 39.99)
        likelihoods = np.interp(place + np.arange(points), np.arange(points + 40), counting[classes[cell]])
        below = np.append(0, np.cumsum(density * likelihoods))
        assert quantiles[cell, node] == pytest.approx(np.interp(levels[cell, node], below / below[-1], edges), abs=1e-3)
