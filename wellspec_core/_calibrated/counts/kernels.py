"""The loops over cells and their nodes, which are the values that a cell's hidden predictors may have.

Tables are float32 and indexed [class of count, residual, column]. A residual's place in one is `r / step + centre`.
"""

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._jit import vector_kernel

#: The width of a table, and of a curve's basis: two SIMD registers.
WIDTH = 16
#: A table's first columns: the likelihood, and its slope in the mean.
LIKELIHOOD, SLOPE = 0, 1
#: Added to every cell's likelihood, so that a few wild counts have a bounded say.
STRAY_DENSITY = np.float32(1e-5)


@vector_kernel
def node_means(linear_part: Array, places: Array, curves: Array) -> Array:
    """The mean log rate at each cell's nodes. `places` is predictors by cells by nodes, and indexes `curves`."""
    predictors, cells, nodes = places.shape
    means = np.empty((cells, nodes), np.float32)
    for cell in range(cells):
        for node in range(nodes):
            total = linear_part[cell]
            for predictor in range(predictors):
                total += curves[predictor, np.uint32(places[predictor, cell, node])]
            means[cell, node] = total
    return means


@vector_kernel
def average_table(
    table: Array, step: float, classes: Array, observed: Array, means: Array, weights: Array, per_node: Array
) -> tuple[Array, Array, Array]:
    """Each cell's likelihood; the table's columns over it; and, by node, the terms of the columns in `per_node`."""
    cells, nodes = means.shape
    last = table.shape[1] - 1
    centre = np.float32(last / 2)
    inverse_step = np.float32(1 / step)
    likelihoods = np.empty(cells, np.float32)
    averages = np.empty((cells, WIDTH), np.float32)
    terms = np.empty((len(per_node), cells, nodes), np.float32)
    sums = np.empty(WIDTH, np.float32)
    for cell in range(cells):
        rows = table[classes[cell]]
        sums[:] = 0
        for node in range(nodes):
            place = (observed[cell] - means[cell, node]) * inverse_step + centre
            place = min(max(place, np.float32(0)), np.float32(last - 0.01))
            below = np.uint32(place)
            above = below + np.uint32(1)
            upper = weights[cell, node] * (place - np.float32(below))
            lower = weights[cell, node] - upper
            for column in range(WIDTH):
                sums[column] += lower * rows[below, column] + upper * rows[above, column]
            for index in range(len(per_node)):
                wanted = np.uint32(per_node[index])
                terms[index, cell, node] = lower * rows[below, wanted] + upper * rows[above, wanted]
        likelihoods[cell] = sums[LIKELIHOOD] + STRAY_DENSITY
        scale = np.float32(1) / likelihoods[cell]
        for column in range(WIDTH):
            averages[cell, column] = sums[column] * scale
        for index in range(len(per_node)):
            for node in range(nodes):
                terms[index, cell, node] *= scale
    return likelihoods, averages, terms


@vector_kernel
def sum_over_nodes(terms: Array, places: Array, basis: Array) -> Array:
    """Cells by columns: the sum of each node's term times the basis at its place."""
    cells, nodes = terms.shape
    width = basis.shape[1]
    sums = np.zeros((cells, width), np.float32)
    for cell in range(cells):
        for node in range(nodes):
            term = terms[cell, node]
            place = np.uint32(places[cell, node])
            if width == WIDTH:  # A loop of known length becomes two SIMD instructions.
                for column in range(WIDTH):
                    sums[cell, column] += term * basis[place, column]
            else:
                for column in range(width):
                    sums[cell, column] += term * basis[place, column]
    return sums


@vector_kernel
def noise_quantiles(
    counting: Array, density: Array, step: float, classes: Array, residuals: Array, levels: Array
) -> Array:
    """Quantiles of the noise given a cell's count, at cells-by-nodes `levels`.

    `residuals` has a column per node, or one for all. `counting[class, i + j]` is the likelihood of the count at the
    j-th value of the noise and the i-th residual from the top.
    """
    cells, nodes = levels.shape
    points = len(density)
    last = counting.shape[1] - points
    quantiles = np.empty((cells, nodes), np.float32)
    masses = np.empty(points, np.float32)
    total = passed = np.float32(0)
    point = 0
    for cell in range(cells):
        row = counting[classes[cell]]
        for node in range(nodes):
            if node < residuals.shape[1]:
                place = min(max(last / 2 - residuals[cell, node] / step, 0.0), last - 0.01)
                first = int(place)
                upper = np.float32(place - first)
                # Slices spare the check for negative indices, which would stop the loop from being vectorised.
                below = row[first : first + points]
                above = row[first + 1 : first + points + 1]
                total = np.float32(0)
                for each in range(points):
                    likelihood = below[each] + upper * (above[each] - below[each])
                    masses[each] = density[each] * likelihood + np.float32(1e-30)
                    total += masses[each]
            wanted = levels[cell, node] * total
            # The search goes on from the last node's point, if that lies below this one in the same law.
            if node < residuals.shape[1] or wanted < passed:
                point, passed = 0, np.float32(0)
            while point < points - 1 and passed + masses[point] < wanted:
                passed += masses[point]
                point += 1
            within = min((wanted - passed) / masses[point], 1.0)
            quantiles[cell, node] = (point + within - points / 2) * step
    return quantiles
