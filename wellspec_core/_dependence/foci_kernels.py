"""Bound the shortfall of many candidates at once, so that few need an exact search.

All candidates of a FOCI step share the chosen columns. For each cell we list the cells near it in those columns
and walk that list for all candidates together, in float32. A neighbour counts only if it beats the runner-up and
the list's radius by more than float32 can be wrong. Everything else, ties included, is left to the exact search.

Indices are cast to unsigned, and conditions are added or multiplied in, so that the inner loops have no branches.
"""

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._dependence.neighbours_kernels import Tree, box_distance
from wellspec_core._jit import inlined, vector_kernel

_FAR = np.float32(1e30)  # stands for infinity, which approximate arithmetic may assume away
_UNROLL = 4  # listed cells that `_walk_list` takes at once; lists are padded to suit

# The search for a squared radius that lists about the wanted number of cells. These change only the speed.
_FIRST_RADIUS = 1e-3
_RADIUS_TRIES = 4
_SHORTEST_LIST = 0.6  # as a share of the wanted length
_LONGEST_LIST = 1.5
_FASTEST_GROWTH = 6.0
_SLOWEST_SHRINKING = 0.8
_LEAST_GUESS = 1e-12
_GREATEST_GUESS = 1e12
_VANISHED_RADIUS = 1e-20  # the listed cells coincide, so no radius can thin them

# How far float32 can be wrong about a distance, with room to spare.
_VALUE_ERROR = np.float32(1e-6)  # from rounding the standardised values, relative to their size
_LEAST_ERROR = np.float32(1e-12)
_DISTANCE_MARGIN = np.float32(1.00001)  # from rounding the sum of squares


@vector_kernel
def _list_within(
    tree: Tree, columns: Array, cell: int, radius: float, wanted: int, stack: Array, near: Array, distances: Array
) -> tuple[int, float]:
    """List every other cell closer than `radius` (squared), which shrinks to keep a large block out."""
    points, weights, cells, _, start, stop, child, _, _, low, high, is_block = tree
    n_listed = 0
    pending = 1
    stack[0] = 0
    while pending:
        pending -= 1
        node = stack[pending]
        floor = box_distance(points, weights, low, high, cell, node)
        if floor >= radius:
            continue
        if child[node]:
            stack[pending] = child[node]
            stack[pending + 1] = child[node] + 1
            pending += 2
        elif is_block[node] and stop[node] - start[node] > wanted:
            radius = floor
        else:
            first = np.uint64(start[node])
            size = np.uint64(stop[node] - start[node])
            base = np.uint64(n_listed)
            for at in range(size):
                distances[base + at] = 0.0
            for column in range(len(weights)):
                value = points[cell, column]
                weight = weights[column]
                for at in range(size):
                    distances[base + at] += ((columns[column, first + at] - value) * weight) ** 2
            for at in range(size):
                distance = distances[base + at]
                other = cells[first + at]
                distances[np.uint64(n_listed)] = distance
                near[np.uint64(n_listed)] = other
                n_listed += (distance < radius) & (other != cell)
    return n_listed, radius


@inlined
def _closer(distance: float, rank: float, best: float, second: float, winner: float) -> tuple[float, float, float]:
    """The two least distances and the nearest cell's rank, after one more cell."""
    new_best = min(best, distance)
    new_second = min(second, max(best, distance))
    new_winner = rank if distance < best else winner
    return new_best, new_second, new_winner


@vector_kernel
def _walk_list(scaled: Array, cell: int, near: Array, shared: Array, n_listed: int, ranks: Array, state: Array) -> None:
    """Update `state` for every gene: the least distance, the runner-up, and the rank of the nearest listed cell."""
    expression = scaled[cell]
    best = state[0]
    second = state[1]
    winner = state[2]
    for at in range(0, n_listed, _UNROLL):
        row0 = scaled[near[at]]
        row1 = scaled[near[at + 1]]
        row2 = scaled[near[at + 2]]
        row3 = scaled[near[at + 3]]
        shared0 = shared[at]
        shared1 = shared[at + 1]
        shared2 = shared[at + 2]
        shared3 = shared[at + 3]
        rank0 = ranks[near[at]]
        rank1 = ranks[near[at + 1]]
        rank2 = ranks[near[at + 2]]
        rank3 = ranks[near[at + 3]]
        for gene in range(len(expression)):
            value = expression[gene]
            least = best[gene]
            runner_up = second[gene]
            nearest_rank = winner[gene]
            gap0 = row0[gene] - value
            gap1 = row1[gene] - value
            gap2 = row2[gene] - value
            gap3 = row3[gene] - value
            least, runner_up, nearest_rank = _closer(shared0 + gap0 * gap0, rank0, least, runner_up, nearest_rank)
            least, runner_up, nearest_rank = _closer(shared1 + gap1 * gap1, rank1, least, runner_up, nearest_rank)
            least, runner_up, nearest_rank = _closer(shared2 + gap2 * gap2, rank2, least, runner_up, nearest_rank)
            best[gene], second[gene], winner[gene] = _closer(
                shared3 + gap3 * gap3, rank3, least, runner_up, nearest_rank
            )


@vector_kernel
def bound_shortfalls(tree: Tree, scaled: Array, queries: Array, ranks: Array, wanted: int) -> tuple[Array, Array]:
    """Per candidate, the shortfall of the settled queries; and which (query, candidate) pairs are still open."""
    n_cells, n_genes = scaled.shape
    columns = np.ascontiguousarray(tree.points[tree.cells].T)
    shortfalls = np.zeros(n_genes, np.int64)
    still_open = np.ones((len(queries), n_genes), np.bool_)
    near = np.empty(n_cells + _UNROLL, np.int64)
    distances = np.empty(n_cells + _UNROLL)
    shared = np.empty(n_cells + _UNROLL, np.float32)
    stack = np.empty(len(tree.start) + 1, np.int64)
    state = np.empty((3, n_genes), np.float32)
    float_ranks = ranks.astype(np.float32)  # exact below 2^24 cells
    power = 2.0 / len(tree.weights)  # a squared radius grows as this power of the number of cells within it
    guess = _FIRST_RADIUS
    for query, cell in enumerate(queries):
        home = tree.leaf_of[cell]
        if tree.is_block[home] and tree.stop[home] - tree.start[home] > wanted:
            continue
        for _ in range(_RADIUS_TRIES):
            n_listed, radius = _list_within(tree, columns, cell, guess, wanted, stack, near, distances)
            enough = radius < guess or n_listed > _SHORTEST_LIST * wanted
            growth = min((wanted / (n_listed + 1.0)) ** power, _FASTEST_GROWTH)
            guess = min(max(radius * growth, _LEAST_GUESS), _GREATEST_GUESS)
            if enough:
                break
        while n_listed > _LONGEST_LIST * wanted:
            radius *= min((wanted / n_listed) ** power, _SLOWEST_SHRINKING)
            n_before = n_listed
            n_listed = 0
            if radius > _VANISHED_RADIUS:
                for at in range(n_before):
                    distance = distances[at]
                    distances[n_listed] = distance
                    near[n_listed] = near[at]
                    n_listed += distance < radius
        for at in range(n_listed):
            shared[at] = distances[at]
        for at in range(n_listed, n_listed + _UNROLL):
            shared[at] = _FAR
            near[at] = cell
        best = state[0]
        second = state[1]
        winner = state[2]
        for gene in range(n_genes):
            best[gene] = _FAR
            second[gene] = radius
            winner[gene] = 0.0
        _walk_list(scaled, cell, near, shared, n_listed, float_ranks, state)
        expression = scaled[cell]
        rank = float_ranks[cell]
        is_open = still_open[query]
        for gene in range(n_genes):
            error = _VALUE_ERROR * abs(expression[gene]) + _LEAST_ERROR
            settled = np.sqrt(best[gene]) * _DISTANCE_MARGIN + error < np.sqrt(second[gene])
            is_open[gene] = not settled
            excess = max(rank - winner[gene], np.float32(0))
            shortfalls[gene] += np.int32(excess) * settled
    return shortfalls, still_open


@vector_kernel
def shortfalls_of_neighbours(neighbours: Array, queries: Array, ranks: Array) -> Array:
    """The shortfall for each row of known neighbours."""
    shortfalls = np.zeros(len(neighbours), np.int64)
    for gene in range(len(neighbours)):
        row = neighbours[gene]
        total = 0
        for cell in queries:
            neighbour = np.uint32(row[np.uint64(cell)])
            total += max(ranks[np.uint64(cell)] - ranks[neighbour], 0)
        shortfalls[gene] = total
    return shortfalls
