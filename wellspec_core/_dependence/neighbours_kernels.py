"""Exact nearest neighbours in some shared columns plus one candidate column.

A k-d tree on the shared columns groups the cells into leaves, once for all candidates. For one candidate the
cells of each leaf are laid out in that candidate's order, so a search scans a few cells either side of its value.
A leaf whose cells all coincide (a block of zeros, say) may be of any size: its ties are runs, picked from in O(1).

A squared distance is the sum, in column order with the candidate last, of ((a - b) * weight)^2. Subtracting
before scaling keeps ties between counts exact.
"""

from typing import NamedTuple

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._jit import exact_kernel, inlined

_MOST_TIES_TO_COUNT = 16  # up to here, comparing all pairs of tied cells beats bisection


class Tree(NamedTuple):
    """Node 0 is the root. A node's children are `child` and `child + 1`; a leaf has `child` 0."""

    points: Array  # cells x shared columns
    weights: Array
    cells: Array  # a node holds cells[start:stop]
    leaf_of: Array
    start: Array
    stop: Array
    child: Array
    parent: Array
    axis: Array  # the column on which the node was split
    low: Array  # nodes x shared columns: the corners of the box around the node's cells
    high: Array
    is_block: Array  # whether all the node's cells coincide


@exact_kernel
def build_tree(points: Array, weights: Array, leaf_size: int) -> Tree:
    """Split each node on its column of greatest variance, until it is small or a block."""
    n_cells, n_columns = points.shape
    most_nodes = 2 * n_cells
    cells = np.arange(n_cells)
    leaf_of = np.empty(n_cells, np.int32)
    start = np.empty(most_nodes, np.int64)
    stop = np.empty(most_nodes, np.int64)
    child = np.empty(most_nodes, np.int64)
    parent = np.empty(most_nodes, np.int64)
    axis = np.empty(most_nodes, np.int64)
    low = np.empty((most_nodes, n_columns))
    high = np.empty((most_nodes, n_columns))
    is_block = np.empty(most_nodes, np.bool_)
    start[0] = 0
    stop[0] = n_cells
    parent[0] = 0
    node = 0
    nodes = 1
    while node < nodes:
        first = start[node]
        last = stop[node]
        widest = -1.0
        cut = 0.0
        axis[node] = 0
        for column in range(n_columns):
            origin = least = greatest = points[cells[first], column]
            total = squares = 0.0
            for at in range(first, last):
                value = points[cells[at], column]
                least = min(least, value)
                greatest = max(greatest, value)
                total += value - origin
                squares += ((value - origin) * weights[column]) ** 2
            low[node, column] = least
            high[node, column] = greatest
            spread = max(squares - (total * weights[column]) ** 2 / (last - first), 0.0)
            if greatest > least and spread > widest:
                # Cutting at the mean never separates equal values, and soon isolates a block.
                widest = spread
                cut = origin + total / (last - first)
                axis[node] = column
                if not least <= cut < greatest:
                    cut = least
        is_block[node] = widest < 0
        if widest < 0 or last - first <= leaf_size:
            child[node] = 0
            for at in range(first, last):
                leaf_of[cells[at]] = node
        else:
            # Move the cells at or below the cut to the front, without a branch.
            middle = first
            for at in range(first, last):
                cell = cells[at]
                cells[at] = cells[middle]
                cells[middle] = cell
                middle += points[cell, axis[node]] <= cut
            child[node] = nodes
            start[nodes] = first
            stop[nodes] = middle
            start[nodes + 1] = middle
            stop[nodes + 1] = last
            parent[nodes] = parent[nodes + 1] = node
            nodes += 2
        node += 1
    return Tree(
        points,
        weights,
        cells,
        leaf_of,
        start[:nodes],
        stop[:nodes],
        child[:nodes],
        parent[:nodes],
        axis[:nodes],
        low[:nodes],
        high[:nodes],
        is_block[:nodes],
    )


@inlined
def box_distance(points: Array, weights: Array, low: Array, high: Array, cell: int, node: int) -> float:
    """The squared distance from a cell to a node's box, which no cell in the node can beat."""
    total = 0.0
    for column in range(points.shape[1]):
        value = points[cell, column]
        gap = max(low[node, column] - value, value - high[node, column], 0.0) * weights[column]
        total += gap * gap
    return total


@exact_kernel
def _lay_out(tree: Tree, values: Array, order: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Each leaf's cells by candidate value, then by index, with the runs of duplicate rows in blocks."""
    n_cells = len(values)
    cursor = tree.start.copy()
    leaf_of = tree.leaf_of
    cell_at = np.empty(n_cells, np.int32)
    position = np.empty(n_cells, np.int32)
    value_at = np.empty(n_cells)
    for cell in order:
        at = cursor[leaf_of[cell]]
        cursor[leaf_of[cell]] = at + 1
        cell_at[at] = cell
        position[cell] = at
        value_at[at] = values[cell]
    run_start = np.empty(n_cells, np.int32)
    run_stop = np.empty(n_cells, np.int32)
    for node in range(len(cursor)):
        if tree.is_block[node]:
            first = tree.start[node]
            last = tree.stop[node]
            run_start[first] = first
            run_stop[last - 1] = last
            for at in range(first + 1, last):
                run_start[at] = run_start[at - 1] if value_at[at] == value_at[at - 1] else at
            for at in range(last - 2, first - 1, -1):
                run_stop[at] = run_stop[at + 1] if value_at[at] == value_at[at + 1] else at + 1
    return cell_at, position, value_at, run_start, run_stop


@inlined
def _pick_among_runs(cell_at: Array, tie_start: Array, tie_stop: Array, runs: int, draw: float) -> int:
    """The tied cell at quantile `draw` of the indices. Each run is sorted, so long ones need only bisection."""
    tied = 0
    for run in range(runs):
        tied += tie_stop[run] - tie_start[run]
    wanted = int(draw * tied)
    if tied == runs and runs <= _MOST_TIES_TO_COUNT:
        for run in range(runs):
            lower = 0
            for other in range(runs):
                lower += cell_at[tie_start[other]] < cell_at[tie_start[run]]
            if lower == wanted:
                return cell_at[tie_start[run]]
    least = 0
    greatest = len(cell_at) - 1
    while least < greatest:
        middle = (least + greatest) // 2
        reached = 0
        for run in range(runs):
            first = tie_start[run]
            last = tie_stop[run]
            while first < last:
                at = (first + last) // 2
                if cell_at[at] <= middle:
                    first = at + 1
                else:
                    last = at
            reached += first - tie_start[run]
        if reached > wanted:
            greatest = middle
        else:
            least = middle + 1
    return least


@exact_kernel
def search(
    tree: Tree, values: Array, weight: float, order: Array, draws: Array, queries: Array, ranks: Array, limit: int
) -> tuple[int, Array]:
    """Find the queries' neighbours and their shortfall, sum(max(R_i - R_M(i), 0)); give up once that passes `limit`."""
    points, weights, _, leaf_of, start, stop, child, parent, axis, low, high, is_block = tree
    cell_at, position, value_at, run_start, run_stop = _lay_out(tree, values, order)
    n_cells = len(values)
    neighbours = np.empty(n_cells, np.int32)
    tie_start = np.empty(n_cells, np.int64)
    tie_stop = np.empty(n_cells, np.int64)
    stack = np.empty(len(start) + 1, np.int64)
    shortfall = 0
    for cell in queries:
        home = leaf_of[cell]
        cell_position = position[cell]
        value = values[cell]
        if is_block[home] and run_stop[cell_position] - run_start[cell_position] > 1:
            # The cell has exact duplicates: draw one of them, skipping the cell itself.
            n_duplicates = run_stop[cell_position] - run_start[cell_position] - 1
            at = run_start[cell_position] + int(draws[cell] * n_duplicates)
            neighbour = cell_at[at + (at >= cell_position)]
        else:
            best = np.inf
            runs = 0
            pending = 0
            leaf = np.int64(home)
            climbed = np.int64(home)
            floor = 0.0
            above = np.int64(cell_position + 1)
            below = cell_position - 1
            while leaf >= 0:
                # Scan the leaf both ways from the cell's value, and note the runs that tie for nearest.
                block = is_block[leaf]
                for step in (1, -1):
                    if step == 1:
                        at = above
                        end = stop[leaf]
                    else:
                        at = below
                        end = start[leaf] - 1
                    while at != end:
                        gap = (value_at[at] - value) * weight
                        gap *= gap
                        if floor + gap > best:
                            break
                        distance = 0.0
                        other = cell_at[at]
                        for column in range(points.shape[1]):
                            apart = (points[other, column] - points[cell, column]) * weights[column]
                            distance += apart * apart
                        distance += gap
                        if block:
                            first = np.int64(run_start[at])
                            last = np.int64(run_stop[at])
                        else:
                            first = at
                            last = at + 1
                        runs = 0 if distance < best else runs
                        tie_start[runs] = first
                        tie_stop[runs] = last
                        runs += distance <= best
                        best = min(best, distance)
                        at = last if step == 1 else first - 1
                # Find the next leaf whose box is near enough: among the pending nodes, or else one level up.
                leaf = np.int64(-1)
                while leaf < 0 and (pending or climbed):
                    if pending:
                        pending -= 1
                        node = stack[pending]
                    else:
                        node = climbed + 1 if climbed & 1 else climbed - 1  # its sibling
                        climbed = parent[climbed]
                        column = axis[climbed]
                        gap = max(low[node, column] - points[cell, column], points[cell, column] - high[node, column])
                        gap *= weights[column]
                        if gap * gap > best:
                            continue
                    floor = box_distance(points, weights, low, high, cell, node)
                    if floor > best:
                        continue
                    if child[node]:
                        nearer = points[cell, axis[node]] > high[child[node], axis[node]]
                        stack[pending] = child[node] + 1 - nearer
                        stack[pending + 1] = child[node] + nearer
                        pending += 2
                    else:
                        # Bisect for the place of the cell's value in this leaf.
                        leaf = node
                        above = start[node]
                        size = stop[node] - start[node]
                        while size > 1:
                            half = size >> 1
                            above += half * (value_at[above + half - 1] < value)
                            size -= half
                        above += value_at[above] < value
                        below = above - 1
            if runs == 1:
                n_tied = tie_stop[0] - tie_start[0]
                neighbour = cell_at[tie_start[0] + int(draws[cell] * n_tied)]
            else:
                neighbour = _pick_among_runs(cell_at, tie_start, tie_stop, runs, draws[cell])
        neighbours[cell] = neighbour
        shortfall += max(ranks[cell] - ranks[neighbour], 0)
        if shortfall > limit:
            break
    return shortfall, neighbours
