"""Shared programs: directions in which many genes move together, found from their correlations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from wellspec_core._checks import Array
from wellspec_core._regression.splines import SplineBasis, projection

# A program is a pattern that this many genes follow, each beyond what its closest genes account for.
_LEAST_FOLLOWERS = 6
#: With fewer genes, a program may have too few followers to be told from a few strong edges.
GENES_FOR_PROGRAMS = 100
# With fewer still, a network of strong edges looks just like programs, so none are taken unless a number is given.
_LEAST_GENES = 60
_MOST_PROGRAMS = 12  # each costs every model three terms
_COMPONENTS_TRIED = 30
_GENES_TRIED = 40  # of a component's strongest
_NEIGHBOURS = 4  # a gene's parents and children
_LEAST_GAIN = 0.008  # of the variance that a gene's closest genes leave
_LEAST_GAIN_IN_CELLS = 15  # over the number of cells: a chi-square that chance seldom gives
_LEAST_OWN_SHARE = 0.1  # a gene that is nearly a whole component would get an unbounded correction
_CURVE_KNOTS = 7
_RIDGE = 1e-6
_MOST_ROTATIONS = 200


def _is_follower(correlations: Array, weights: Array, loadings: Array, gene: int, least_gain: float) -> bool:
    """Does the score, without the gene and its closest genes, explain more of it than those genes do?"""
    closeness = np.abs(correlations[gene])
    closeness[gene] = np.inf
    left_out = np.argsort(-closeness, kind="stable")[: _NEIGHBOURS + 1]
    among = correlations[np.ix_(left_out, left_out)].astype(np.float64)
    their_weights = weights[left_out]
    with_score = loadings[left_out] - among @ their_weights
    score_variance = 1 - 2 * their_weights @ loadings[left_out] + their_weights @ among @ their_weights
    # The covariance of the gene and the score, given the neighbours.
    with_neighbours = np.column_stack([among[1:, 0], with_score[1:]])
    explained = with_neighbours.T @ np.linalg.solve(among[1:, 1:] + _RIDGE * np.eye(len(among) - 1), with_neighbours)
    covariance = with_score[0] - explained[0, 1]
    variances = (1 - explained[0, 0]) * (score_variance - explained[1, 1])
    return bool(covariance * loadings[gene] > 0 and covariance**2 > least_gain * max(variances, _RIDGE))


def _is_program(correlations: Array, weights: Array, cells: int) -> bool:
    """Do enough genes follow the score, of variance 1, that these weights make?"""
    loadings = correlations @ weights
    least_gain = max(_LEAST_GAIN, _LEAST_GAIN_IN_CELLS / cells)
    strongest = np.argsort(-np.abs(loadings), kind="stable")[:_GENES_TRIED]
    followers = sum(_is_follower(correlations, weights, loadings, gene, least_gain) for gene in strongest)
    return followers >= _LEAST_FOLLOWERS


def _components_to_rotate(correlations: Array, weights: Array, strengths: Array, cells: int) -> int:
    """A component that mixes two programs has few clear followers, so all above the weakest program are taken."""
    noise_edge = (1 + np.sqrt(len(correlations) / cells)) ** 2  # Marchenko and Pastur's
    count = int(np.count_nonzero(strengths > noise_edge))
    while count and not _is_program(correlations, weights[:, count - 1], cells):
        count -= 1
    return min(count, _MOST_PROGRAMS)


def _varimax(loadings: Array) -> Array:
    """The rotation under which each gene follows as few programs as possible (Kaiser 1958)."""
    rotation = np.eye(loadings.shape[1])
    for _ in range(_MOST_ROTATIONS):
        rotated = loadings @ rotation
        left, _, right = np.linalg.svd(loadings.T @ (rotated**3 - rotated * np.mean(rotated**2, axis=0)))
        before, rotation = rotation, left @ right
        if np.allclose(before, rotation, atol=1e-6):
            break
    return rotation


def _score_weights(correlations: Array, loadings: Array) -> Array:
    """Of the least-squares scores for these loadings, moved as little as makes them uncorrelated and of variance 1."""
    weights = loadings @ np.linalg.inv(loadings.T @ loadings)
    variances, axes = np.linalg.eigh(weights.T @ correlations @ weights)
    return weights @ (axes / np.sqrt(variances)) @ axes.T


def program_weights(correlations: Array, cells: int, *, count: int | None = None) -> Array:
    """Find the programs among genes with these correlations over that many cells.

    They are the rotated principal components that many genes follow, or else the first `count`.

    Returns
    -------
    Genes by programs, the strongest first. The genes' standard scores times these are the programs' scores, which are
    uncorrelated and have variance 1.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> program = generator.normal(size=(1000, 1))
    >>> correlations = np.corrcoef(program + generator.normal(size=(1000, 80)), rowvar=False)
    >>> wellspec_core.program_weights(correlations, 1000).shape
    (80, 1)
    """
    genes = len(correlations)
    tried = min(_COMPONENTS_TRIED if count is None else count, genes - 1)
    if tried <= 0 or (count is None and genes < _LEAST_GENES):
        return np.empty((genes, 0))
    strengths, directions = eigh(correlations.astype(np.float64), subset_by_index=(genes - tried, genes - 1))
    strongest_first = np.flatnonzero(strengths > _RIDGE)[::-1]
    strengths, directions = strengths[strongest_first], directions[:, strongest_first]
    weights = directions / np.sqrt(strengths)
    taken = len(strengths) if count is not None else _components_to_rotate(correlations, weights, strengths, cells)
    if not taken:
        return np.empty((genes, 0))
    loadings = (weights * strengths)[:, :taken]
    loadings = loadings @ _varimax(loadings)
    loadings *= np.where((loadings**3).sum(axis=0) < 0, -1, 1)
    loadings = loadings[:, np.argsort(-np.square(loadings).sum(axis=0), kind="stable")]
    if count is None and not all(_is_program(correlations, column, cells) for column in weights.T[:taken]):
        # Some were only taken along. The rotation parts the programs from those that are clusters of strong edges.
        rotated_weights = _score_weights(correlations, loadings)
        loadings = loadings[:, [_is_program(correlations, column, cells) for column in rotated_weights.T]]
    return _score_weights(correlations, loadings)


def _noise_in_scores(loadings: Array, weights: Array) -> Array:
    """The variance that these genes' own noise brings to each score. Both are genes by programs."""
    own_variance = np.maximum(1 - np.square(loadings).sum(axis=1), 0)
    # A gene's loading on a principal component includes a part of its own noise, which is put back here.
    own_variance /= np.maximum(1 - (loadings * weights).sum(axis=1), _LEAST_OWN_SHARE)
    return own_variance @ np.square(weights)


def score_reliabilities(correlations: Array, weights: Array) -> Array:
    """The share of each score's variance that its genes have in common, and that is not their own noise.

    Returns
    -------
    A number from 0 to 1 for each column of `program_weights`.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> program = generator.normal(size=(1000, 1))
    >>> correlations = np.corrcoef(program + generator.normal(size=(1000, 80)), rowvar=False)
    >>> weights = wellspec_core.program_weights(correlations, 1000)
    >>> wellspec_core.score_reliabilities(correlations, weights).round(2).tolist()
    [0.99]
    """
    return np.clip(1 - _noise_in_scores(correlations @ weights, weights), 0, 1)


@dataclass(frozen=True)
class Programs:
    """The programs' scores, cells by programs, and their reliabilities.

    If the genes under test went into the scores, `weights` has their rows of `program_weights`, the target's last.
    """

    scores: Array
    reliabilities: Array
    weights: Array | None = None

    @classmethod
    def none(cls, cells: int) -> "Programs":
        return cls(np.empty((cells, 0)), np.empty(0))

    def __len__(self) -> int:
        return self.scores.shape[1]

    def without(self, genes: list[int], standard_scores: Array) -> "Programs":
        """As estimated from all but those rows of the standard scores, which belong to the genes under test."""
        if self.weights is None or not len(self):
            return self
        weights, left_out = self.weights[genes], standard_scores[genes]
        rows = -(weights.T @ left_out)
        rows += self.scores.T
        noise = 1 - self.reliabilities - _noise_in_scores(left_out @ self.scores / len(self.scores), weights)
        return Programs(rows.T, np.clip(1 - noise / np.maximum(rows.var(axis=1), _RIDGE), 0, 1))

    @cached_property
    def lines(self) -> Array:
        """The scores with mean 0 and variance 1."""
        rows = np.array(self.scores.T, order="C")  # NumPy is slow to sum the columns of a narrow array.
        rows -= rows.mean(axis=1, keepdims=True)
        rows /= np.maximum(rows.std(axis=1, keepdims=True), _RIDGE)
        return rows.T

    @cached_property
    def _curves(self) -> Array:
        """A row for each program's line, bend and S, with mean 0."""
        lines = self.lines.T
        rows = np.empty((3 * len(lines), lines.shape[1]))
        straight, bent, levelled = np.split(rows, 3)
        straight[:] = lines
        np.square(lines, out=bent)
        bent += 1
        np.sqrt(bent, out=bent)
        np.tanh(lines, out=levelled)
        rows -= rows.mean(axis=1, keepdims=True)
        return rows

    @cached_property
    def _curve_gram(self) -> Array:
        return self._curves @ self._curves.T

    @cached_property
    def _whitening(self) -> Array:
        """It makes the terms from the curves. Applying it to their sums spares making them."""
        covariance = self._curve_gram / len(self.scores) + _RIDGE * np.eye(len(self._curves))
        return np.linalg.inv(np.linalg.cholesky(covariance))

    @cached_property
    def terms(self) -> Array:
        """The curves along which a gene may follow the programs, cells by terms: uncorrelated and standardised."""
        return (self._whitening @ self._curves).T

    def residuals_of(self, rows: Array) -> Array:
        """Each row less its projection on the terms."""
        loadings = rows @ self._curves.T @ self._whitening.T / len(self.scores)
        return rows - loadings @ self._whitening @ self._curves

    def removed_from(self, y: Array, x: Array) -> Array:
        """`y` less the programs' part of it, in a regression that also has curves in the columns of `x`."""
        if not len(self):
            return y
        curves = np.hstack([part for column in x.T for part in SplineBasis(column, _CURVE_KNOTS)(column)])
        curves -= np.ones(len(y)) @ curves / len(y)
        whitening = self._whitening
        between = whitening @ (self._curves @ curves)
        gram = np.block([[whitening @ self._curve_gram @ whitening.T, between], [between.T, curves.T @ curves]])
        coefficients = projection(gram, np.append(whitening @ (self._curves @ y), y @ curves), len(y))
        return y - coefficients[: len(whitening)] @ whitening @ self._curves
