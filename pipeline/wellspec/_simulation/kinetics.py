"""A network of genes whose molecules are made in bursts, lost one by one, and captured at random.

Nothing here shares the method's assumptions. Noise adds on no fixed scale, a target follows its regulator's past rather
than its present, and some edges form loops. Time is counted in lifetimes of a typical RNA.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from wellspec._simulation.biology import Conditions
from wellspec_core.unstable import Array, random_stream

_CAPTURE = 0.15  # the share of a typical cell's molecules that are counted, as in droplet protocols
_BURSTS = 6, 25  # of a gene in one lifetime; they give the spread in log rate of real screens
_DECAY_RATES = 0.7, 1.5
_STEP = 0.25
_STEPS = 32  # eight lifetimes, which a change needs to reach the end of a cascade

_HILL_COEFFICIENTS = 2, 4
_HALF_POINTS = 0.7, 1.4  # as multiples of the regulator's usual level
_LEAK = 0.1  # the share of its production that a target keeps when a regulator shuts it off
_REPRESSING_SHARE = 0.3
_FEEDBACK_SHARE = 0.08  # of the edges, which lead from a gene back to one of its ancestors
_REGULATOR_SHARE = 0.4  # of the genes
_HUB_TAIL = 1.0  # the regulators' weights fall as 1 / rank to this power, so the first few are hubs
_MOST_PARENTS = 3

_STRESS_GENE_SHARE = 0.15
_STRESS_FOLDS = 0.6, 1.6


@dataclass(frozen=True)
class Regulation:
    """A regulator's hold on its target's rate of bursts. `weight` is 1 for activation and -1 for repression."""

    parent: int
    weight: int
    half_point: float
    hill_coefficient: float

    def _activity(self, level: Array | float) -> Array:
        occupancy = 1 - 1 / (1 + np.power(level / self.half_point, self.hill_coefficient))
        return _LEAK + (1 - _LEAK) * (occupancy if self.weight > 0 else 1 - occupancy)

    def factor(self, level: Array) -> Array:
        """On the rate of bursts, for a regulator at that multiple of its usual level."""
        return self._activity(level) / self._activity(1.0)


def _log_uniform(ends: tuple[float, float], size: int, generator: np.random.Generator) -> Array:
    low, high = np.log(ends)
    return np.exp(generator.uniform(low, high, size))


class Kinetics:
    """One draw of the network and of each gene's rates. `means` are the genes' usual counts."""

    def __init__(self, means: Array, true_edges: int, seed: int) -> None:
        generator = random_stream(seed, "kinetics")
        genes = len(means)
        self._molecules = means / _CAPTURE
        self._bursts = _log_uniform(_BURSTS, genes, generator)
        self._decay_rates = _log_uniform(_DECAY_RATES, genes, generator)
        self.answers_stress = generator.random(genes) < _STRESS_GENE_SHARE
        self._stress_folds = np.where(self.answers_stress, generator.choice(_STRESS_FOLDS, genes), 1)
        self.parents: list[list[Regulation]] = [[] for _ in range(genes)]
        self._draw_edges(true_edges, generator)

    def _draw_edges(self, count: int, generator: np.random.Generator) -> None:
        """Genes stand in an order, the hubs first. Most edges lead down that order, and a few back up."""
        genes = len(self.parents)
        order = generator.permutation(genes)
        weights = np.arange(1.0, genes) ** -_HUB_TAIL
        weights[max(round(_REGULATOR_SHARE * genes), _MOST_PARENTS) :] = 0

        edges: list[tuple[int, int]] = []
        while len(edges) < count:
            if edges and generator.random() < _FEEDBACK_SHARE:
                ancestor, middle = edges[generator.integers(len(edges))]
                descendants = [middle, *(child for parent, child in edges if parent == middle)]
                parent, child = int(generator.choice(descendants)), ancestor
            else:
                rank = generator.choice(genes - 1, p=weights / weights.sum())
                parent, child = int(order[rank]), int(order[generator.integers(rank + 1, genes)])
            if parent == child or (parent, child) in edges or len(self.parents[child]) == _MOST_PARENTS:
                continue
            edges.append((parent, child))
            regulation = Regulation(
                parent=parent,
                weight=-1 if generator.random() < _REPRESSING_SHARE else 1,
                half_point=generator.uniform(*_HALF_POINTS),
                hill_coefficient=generator.uniform(*_HILL_COEFFICIENTS),
            )
            self.parents[child].append(regulation)

    def _bursts_expected(self, gene: int, molecules: Array, conditions: Conditions) -> Array:
        """In one step, for each cell."""
        rate = np.exp(conditions.log_change_of(gene))
        rate *= np.where(conditions.stressed, self._stress_folds[gene], 1)
        for regulation in self.parents[gene]:
            rate *= regulation.factor(molecules[regulation.parent] / self._molecules[regulation.parent])
        return rate * self._bursts[gene] * -np.expm1(-self._decay_rates[gene] * _STEP)

    def draw_counts(self, conditions: Conditions, efficiency: Array, generator: np.random.Generator) -> Array:
        """Genes by cells. `efficiency`, of the same shape, multiplies the chance that a molecule is captured."""
        molecules = generator.poisson(self._molecules[:, None], efficiency.shape).astype(np.int32)
        burst_sizes = self._molecules / self._bursts
        survival = np.exp(-self._decay_rates * _STEP)
        for _ in range(_STEPS):
            before = molecules.copy()
            for gene in range(len(molecules)):
                bursts = generator.poisson(self._bursts_expected(gene, before, conditions))
                # A burst's size is geometric, and a sum of those is a Poisson count whose mean has a gamma law.
                made = generator.poisson(generator.gamma(bursts, burst_sizes[gene]))
                molecules[gene] = generator.binomial(before[gene], survival[gene]) + made
        return generator.binomial(molecules, np.minimum(_CAPTURE * efficiency, 1)).astype(np.float32)

    def reached(self, true_edges: sparse.csr_matrix, stresses: Array) -> Array:
        """From a knockdown's row, the genes that some path leads to: from its gene, or from the stress it causes."""
        has_path = np.isfinite(csgraph.shortest_path(abs(true_edges), unweighted=True))
        by_stress = has_path[self.answers_stress].any(axis=0)
        return has_path | np.outer(stresses, by_stress)
