"""Bound the shortfall of many candidates at once, so that few need an exact search.

All candidates of a FOCI step share the chosen columns. For each cell we list the cells near it in those columns
and walk that list for all candidates together, in float32. A neighbour counts only if it beats the runner-up and
the list's radius by more than float32 can be wrong. Everything else, ties included, is left to the exact search.
"""

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._dependence.neighbours_kernels import Tree, box_distance
from wellspec_core._jit import inlined, vector_kernel

_FAR = np.float32(1e30)


@vector_kernel
def _list_within(
    tree: Tree, columns: Array, cell: int, radius: float, wanted: int, stack: Array, near: Array, distances: Array
) -> tuple[int, float]:
    """List every other cell closer than `radius` (squared), which shrinks to keep a large block out."""
    points, weights, cells, _, start, stop, child, _, _, low, high, is_block = tree
    count, pending, stack[0] = 0, 1, 0
    while pending:
        pending -= 1
        node = stack[pending]
        floor = box_distance(points, weights, low, high, cell, node)
        if floor >= radius:
            continue
        if child[node]:
            stack[pending], stack[pending + 1] = child[node], child[node] + 1
            pending += 2
        elif is_block[node] and stop[node] - start[node] > wanted:
            radius = floor
        else:
            first, size, base = np.uint64(start[node]), np.uint64(stop[node] - start[node]), np.uint64(count)
            for at in range(size):
                distances[base + at] = 0.0
            for column in range(len(weights)):
                value, weight = points[cell, column], weights[column]
                for at in range(size):
                    distances[base + at] += ((columns[column, first + at] - value) * weight) ** 2
            for at in range(size):
                distance, other = distances[base + at], cells[first + at]
                distances[np.uint64(count)], near[np.uint64(count)] = distance, other
                count += (distance < radius) & (other != cell)
    return count, radius


@inlined
def _closer(distance: float, rank: float, best: float, second: float, winner: float) -> tuple[float, float, float]:
    return min(best, distance), min(second, max(best, distance)), rank if distance < best else winner


@vector_kernel
def _walk_list(scaled: Array, cell: int, near: Array, shared: Array, count: int, ranks: Array, state: Array) -> None:
    own, best, second, winner = scaled[cell], state[0], state[1], state[2]
    for at in range(0, count, 4):
        row0, row1, row2, row3 = scaled[near[at]], scaled[near[at + 1]], scaled[near[at + 2]], scaled[near[at + 3]]
        shared0, shared1, shared2, shared3 = shared[at], shared[at + 1], shared[at + 2], shared[at + 3]
        rank0, rank1, rank2, rank3 = ranks[near[at]], ranks[near[at + 1]], ranks[near[at + 2]], ranks[near[at + 3]]
        for gene in range(len(own)):
            value, b, s, w = own[gene], best[gene], second[gene], winner[gene]
            gap0, gap1, gap2, gap3 = row0[gene] - value, row1[gene] - value, row2[gene] - value, row3[gene] - value
            b, s, w = _closer(shared0 + gap0 * gap0, rank0, b, s, w)
            b, s, w = _closer(shared1 + gap1 * gap1, rank1, b, s, w)
            b, s, w = _closer(shared2 + gap2 * gap2, rank2, b, s, w)
            best[gene], second[gene], winner[gene] = _closer(shared3 + gap3 * gap3, rank3, b, s, w)


@vector_kernel
def bound_shortfalls(tree: Tree, scaled: Array, queries: Array, ranks: Array, wanted: int) -> tuple[Array, Array]:
    """Per candidate, the shortfall of the settled queries; and which (query, candidate) pairs are still open."""
    n, genes = scaled.shape
    columns = np.ascontiguousarray(tree.points[tree.cells].T)
    shortfalls, still_open = np.zeros(genes, np.int64), np.ones((len(queries), genes), np.bool_)
    near, distances, shared = np.empty(n + 4, np.int64), np.empty(n + 4), np.empty(n + 4, np.float32)
    stack, state = np.empty(len(tree.start) + 1, np.int64), np.empty((3, genes), np.float32)
    float_ranks = ranks.astype(np.float32)  # exact below 2^24 cells
    power, guess = 2.0 / len(tree.weights), 1e-3
    for query, cell in enumerate(queries):
        home = tree.leaf_of[cell]
        if tree.is_block[home] and tree.stop[home] - tree.start[home] > wanted:
            continue
        for _ in range(4):
            count, radius = _list_within(tree, columns, cell, guess, wanted, stack, near, distances)
            enough = radius < guess or count > 0.6 * wanted
            guess = min(max(radius * min((wanted / (count + 1.0)) ** power, 6.0), 1e-12), 1e12)
            if enough:
                break
        while count > 1.5 * wanted:
            radius *= min((wanted / count) ** power, 0.8)
            listed, count = count, 0
            if radius > 1e-20:
                for at in range(listed):
                    distance = distances[at]
                    distances[count], near[count] = distance, near[at]
                    count += distance < radius
        for at in range(count):
            shared[at] = distances[at]
        for at in range(count, count + 4):
            shared[at], near[at] = _FAR, cell
        best, second, winner = state[0], state[1], state[2]
        for gene in range(genes):
            best[gene], second[gene], winner[gene] = _FAR, radius, 0.0
        _walk_list(scaled, cell, near, shared, count, float_ranks, state)
        own, rank, is_open = scaled[cell], float_ranks[cell], still_open[query]
        for gene in range(genes):
            error = np.float32(1e-6) * abs(own[gene]) + np.float32(1e-12)
            settled = np.sqrt(best[gene]) * np.float32(1.00001) + error < np.sqrt(second[gene])
            is_open[gene] = not settled
            shortfalls[gene] += np.int32(max(rank - winner[gene], np.float32(0))) * settled
    return shortfalls, still_open


@vector_kernel
def shortfalls_of_neighbours(neighbours: Array, queries: Array, ranks: Array) -> Array:
    """The shortfall for each row of known neighbours."""
    shortfalls = np.zeros(len(neighbours), np.int64)
    for gene in range(len(neighbours)):
        row, total = neighbours[gene], 0
        for cell in queries:
            total += max(ranks[np.uint64(cell)] - ranks[np.uint32(row[np.uint64(cell)])], 0)
        shortfalls[gene] = total
    return shortfalls
