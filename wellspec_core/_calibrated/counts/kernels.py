"""The loops over cells and their nodes, which are the values that a cell's hidden predictors may have.

Tables are float32 and indexed [class of count, residual, column]. A residual's place in one is `r / step + centre`.
"""

import numpy as np

from wellspec_core._calibrated.counts.lanes import LANES, lane_sum, load, repeated, store
from wellspec_core._checks import Array
from wellspec_core._jit import vector_kernel

#: The width of a table, and usually of a curve's basis.
WIDTH = LANES
#: A table's first columns: the likelihood, and its slope in the mean.
LIKELIHOOD, SLOPE = 0, 1
#: Added to every cell's likelihood, so that a few wild counts have a bounded say.
STRAY_DENSITY = np.float32(1e-5)
_LEAST_MASS = 1e-30  # of a point of the noise, so that a count that no point explains still has quantiles


@vector_kernel
def node_means(linear_part: Array, places: Array, curves: Array) -> Array:
    """The mean log rate at each cell's nodes. `places` is predictors by cells by nodes, and indexes `curves`."""
    predictors, cells, nodes = places.shape
    means = np.empty((cells, nodes), np.float32)
    for cell in range(cells):
        for node in range(nodes):
            means[cell, node] = linear_part[cell]
    for predictor in range(predictors):
        for cell in range(cells):
            for node in range(nodes):
                means[cell, node] += curves[predictor, np.uint32(places[predictor, cell, node])]
    return means


@vector_kernel
def average_table(
    table: Array, step: float, classes: Array, observed: Array, means: Array, weights: Array, per_node: Array
) -> tuple[Array, Array, Array]:
    """Each cell's likelihood; the table's columns over it; and, by node, the terms of the columns in `per_node`.

    `classes` is cells by nodes.
    """
    cells, nodes = means.shape
    last = table.shape[1] - 1
    centre = np.float32(last / 2)
    highest = np.float32(last - 0.01)
    inverse_step = np.float32(1 / step)
    likelihoods = np.empty(cells, np.float32)
    averages = np.empty((cells, WIDTH), np.float32)
    terms = np.empty((len(per_node), cells, nodes), np.float32)
    of_nodes = np.empty((nodes, WIDTH), np.float32)
    for cell in range(cells):
        sums = repeated(0)
        for node in range(nodes):
            place = (observed[cell] - means[cell, node]) * inverse_step + centre
            place = min(max(place, np.float32(0)), highest)
            below = np.int32(place)
            upper = weights[cell, node] * (place - np.float32(below))
            lower = weights[cell, node] - upper
            row = (classes[cell, node] * table.shape[1] + below) * WIDTH
            of_node = repeated(lower) * load(table, row) + repeated(upper) * load(table, row + WIDTH)
            store(of_nodes, node * WIDTH, of_node)
            sums = sums + of_node
        store(averages, cell * WIDTH, sums)
        likelihoods[cell] = averages[cell, LIKELIHOOD] + STRAY_DENSITY
        scale = np.float32(1) / likelihoods[cell]
        store(averages, cell * WIDTH, sums * repeated(scale))
        for index in range(len(per_node)):
            wanted = np.uint32(per_node[index])
            for node in range(nodes):
                terms[index, cell, node] = of_nodes[node, wanted] * scale
    return likelihoods, averages, terms


@vector_kernel
def sum_over_nodes(terms: Array, places: Array, basis: Array) -> Array:
    """Cells by columns: the sum of each node's term times the basis at its place."""
    cells, nodes = terms.shape
    width = basis.shape[1]
    sums = np.empty((cells, width), np.float32)
    padded = np.zeros((len(basis), WIDTH), np.float32)
    of_cell = np.empty(WIDTH, np.float32)
    for first in range(0, width, WIDTH):
        columns = min(width - first, WIDTH)
        for place in range(len(basis)):
            for column in range(columns):
                padded[place, column] = basis[place, first + column]
        for cell in range(cells):
            total = repeated(0)
            for node in range(nodes):
                total = total + repeated(terms[cell, node]) * load(padded, places[cell, node] * WIDTH)
            if width == WIDTH:
                store(sums, cell * WIDTH, total)
                continue
            store(of_cell, 0, total)
            for column in range(columns):
                sums[cell, np.uint32(first + column)] = of_cell[column]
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
    # The points are taken in runs of one vector, so both arrays get zeros to fill the last run.
    runs = (points + LANES - 1) // LANES
    row_length = counting.shape[1] + LANES + 1
    padded_counting = np.zeros((len(counting), row_length), np.float32)
    for count_class in range(len(counting)):
        for column in range(counting.shape[1]):
            padded_counting[count_class, column] = counting[count_class, column]
    padded_density = np.zeros(runs * LANES, np.float32)
    for point in range(points):
        padded_density[point] = density[point]
    masses = np.empty(runs * LANES, np.float32)
    before_run = np.zeros(runs + 1, np.float32)
    passed = np.float32(0)
    point = 0
    for cell in range(cells):
        for node in range(nodes):
            has_own_law = node < residuals.shape[1]
            if has_own_law:
                place = min(max(last / 2 - residuals[cell, node] / step, 0.0), last - 0.01)
                upper = repeated(place - int(place))
                lower = repeated(1 - place + int(place))
                first = classes[cell] * row_length + int(place)
                for run in range(runs):
                    at = first + run * LANES
                    likelihoods = lower * load(padded_counting, at) + upper * load(padded_counting, at + 1)
                    of_run = load(padded_density, run * LANES) * likelihoods + repeated(_LEAST_MASS)
                    store(masses, run * LANES, of_run)
                    before_run[run + 1] = before_run[run] + lane_sum(of_run)
            wanted = levels[cell, node] * before_run[runs]
            # The search goes on from the last node's point, if that lies below this one in the same law.
            if has_own_law or wanted < passed:
                whole_runs = 0
                for run in range(1, runs):
                    whole_runs += before_run[run] < wanted
                point, passed = whole_runs * LANES, before_run[whole_runs]
            while point < points - 1 and passed + masses[np.uint32(point)] < wanted:
                passed += masses[np.uint32(point)]
                point += 1
            within = min((wanted - passed) / masses[np.uint32(point)], 1.0)
            quantiles[cell, node] = (point + within - points / 2) * step
    return quantiles
