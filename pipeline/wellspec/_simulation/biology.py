"""The hidden workings of a realistic screen: shared programs, a sparse network, and what knockdowns do to them.

A gene's state is its standardised log rate: noise, plus the programs that it follows, plus a curve in each parent.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wellspec_core.unstable import Array, random_stream

Shape = Callable[[Array], Array]

#: A saturating curve, a threshold, and a response that is straight in the parent's rate rather than its log.
SHAPES: tuple[Shape, ...] = (
    lambda state: np.tanh(2 * state) + 0.3 * state,
    lambda state: np.logaddexp(0, 2 * state),
    lambda state: np.exp(0.5 * state),
)
PROGRAMS = ("cell cycle", "stress", "growth", "rare state")
STRESS = PROGRAMS.index("stress")
_PROGRAM_SHARES = (0.35, 0.25, 0.25, 0.15)  # of the genes that follow one
_FOLLOWING_SHARE = 0.75
_RARE_CELL_SHARE = 0.04
_STRESS_SHIFT = 1.5  # standard deviations, in the cells of a knockdown that stresses them
# Standard deviations of the parts of a state, before their sum is standardised.
_NOISE_SPREAD = 0.7
_PROGRAM_SPREAD = 0.3, 1.1
_EDGE_SPREAD = 0.6, 1.0
_MOST_PARENTS = 2
_CURVE_RANGE = 4  # standard deviations; beyond it a parent has no further effect
_STATE_RANGE = 8
_LOG_SPREAD = 0.45  # a typical gene's standard deviation in log rate, as in three real screens
_LOG_SPREAD_RANGE = 0.3, 0.8
_REFERENCE_CELLS = 4000  # controls on which the parts are standardised and true effects are averaged


@dataclass(frozen=True)
class Edge:
    parent: int
    weight: float
    shape: Shape


@dataclass(frozen=True)
class Conditions:
    """Slots by cells: a gene that is lowered, or -1, and by how much in log rate. Also, which cells are stressed."""

    gene: Array
    log_change: Array
    stressed: Array

    def log_change_of(self, gene: int) -> Array:
        """In each cell."""
        return np.where(self.gene == gene, self.log_change, 0).sum(axis=0)


@dataclass(frozen=True)
class _Activities:
    """Each cell's programs. `levels` has a row per program, and the cell cycle's is its phase."""

    levels: Array

    @classmethod
    def draw(cls, cells: int, generator: np.random.Generator) -> "_Activities":
        phase = generator.uniform(0, 2 * np.pi, cells)
        stress = (generator.gamma(2, size=cells) - 2) / np.sqrt(2)
        growth = (6 - generator.gamma(6, size=cells)) / np.sqrt(6)
        is_rare = generator.random(cells) < _RARE_CELL_SHARE
        rare = is_rare * generator.normal(3.5, 0.5, cells)
        return cls(np.array([phase, stress, growth, rare], np.float32))

    def stressed(self, which: Array | bool) -> "_Activities":
        levels = self.levels.copy()
        levels[STRESS] += _STRESS_SHIFT * which
        return _Activities(levels)


class Biology:
    """One draw of the genes' programs, parents and noise."""

    def __init__(self, genes: int, true_edges: int, seed: int, shapes: Sequence[Shape] = SHAPES) -> None:
        generator = random_stream(seed, "biology")
        follows = generator.random(genes) < _FOLLOWING_SHARE
        self.program = np.where(follows, generator.choice(len(PROGRAMS), genes, p=_PROGRAM_SHARES), -1)
        self.log_spread = np.clip(generator.lognormal(np.log(_LOG_SPREAD), 0.25, genes), *_LOG_SPREAD_RANGE)
        signs = generator.choice([-1, 1], genes, p=[0.25, 0.75])
        self._loading = signs * generator.uniform(*_PROGRAM_SPREAD, genes)
        self._peak_phase = generator.uniform(0, 2 * np.pi, genes).astype(np.float32)
        self._bend = generator.uniform(-0.3, 0.3, genes).astype(np.float32)
        self._noise_law = generator.integers(0, 3, genes)
        self._order = generator.permutation(genes)  # parents come before their children
        self.parents = self._draw_edges(true_edges, shapes, generator)
        self._children: list[list[int]] = [[] for _ in range(genes)]
        for child, edges in enumerate(self.parents):
            for edge in edges:
                self._children[edge.parent].append(child)
        self._position = np.argsort(self._order)

        self._moments: dict[tuple[int, int], tuple[float, float]] = {}
        self._activities = _Activities.draw(_REFERENCE_CELLS, generator)
        self._noise = np.array([self._draw_noise(gene, _REFERENCE_CELLS, generator) for gene in range(genes)])
        self._reference = np.empty((genes, _REFERENCE_CELLS), np.float32)
        for gene in self._order:
            self._reference[gene] = self._state(gene, self._noise[gene], self._activities, self._reference.__getitem__)
        self._mean_rates = np.array([self._rate(gene, self._reference[gene]).mean() for gene in range(genes)])

    def _draw_edges(self, count: int, shapes: Sequence[Shape], generator: np.random.Generator) -> list[list[Edge]]:
        parents: list[list[Edge]] = [[] for _ in self._order]
        while count:
            parent, child = self._order[np.sort(generator.choice(len(self._order), 2, replace=False))]
            if len(parents[child]) < _MOST_PARENTS and all(edge.parent != parent for edge in parents[child]):
                weight = generator.uniform(*_EDGE_SPREAD) * generator.choice([-1, 1])
                parents[child].append(Edge(int(parent), float(weight), shapes[int(generator.integers(len(shapes)))]))
                count -= 1
        return parents

    def _draw_noise(self, gene: int, cells: int, generator: np.random.Generator) -> Array:
        """Normal, uniform or Laplace, of variance 1."""
        if self._noise_law[gene] == 0:
            return generator.standard_normal(cells, np.float32)
        if self._noise_law[gene] == 1:
            return (generator.random(cells, np.float32) - 0.5) * np.float32(np.sqrt(12))
        return generator.laplace(0, np.sqrt(0.5), cells).astype(np.float32)

    def _standardised(self, gene: int, part: int, values: Array) -> Array:
        """By the moments of the first cells that it is asked about, which are the reference controls."""
        if (gene, part) not in self._moments:
            self._moments[gene, part] = float(values.mean()), float(values.std())
        mean, spread = self._moments[gene, part]
        return (values - mean) / spread

    def _response(self, gene: int, activities: _Activities) -> Array:
        """How the gene follows its program: a wave in the cell cycle, or else a gently bent line."""
        level = activities.levels[self.program[gene]]
        if PROGRAMS[self.program[gene]] == "cell cycle":
            level = np.cos(level - self._peak_phase[gene])
        return level + self._bend[gene] * np.sqrt(1 + level**2)

    def _state(self, gene: int, noise: Array, activities: _Activities, state_of: Callable[[int], Array]) -> Array:
        parts = []
        if self.program[gene] >= 0:
            parts.append((float(self._loading[gene]), self._response(gene, activities)))
        for edge in self.parents[gene]:
            parts.append((edge.weight, edge.shape(state_of(edge.parent).clip(-_CURVE_RANGE, _CURVE_RANGE))))
        total = _NOISE_SPREAD * noise
        for index, (weight, values) in enumerate(parts):
            total += weight * self._standardised(gene, index, values)
        return self._standardised(gene, len(parts), total)

    def _rate(self, gene: int, state: Array) -> Array:
        return np.exp(float(self.log_spread[gene]) * np.minimum(state, _STATE_RANGE))

    def draw_rates(self, conditions: Conditions, generator: np.random.Generator) -> Array:
        """Genes by cells, as multiples of each gene's mean in the controls."""
        cells = len(conditions.stressed)
        activities = _Activities.draw(cells, generator).stressed(conditions.stressed)
        values = np.empty((len(self._order), cells), np.float32)
        for gene in self._order:
            values[gene] = self._state(gene, self._draw_noise(gene, cells, generator), activities, values.__getitem__)
            values[gene] += conditions.log_change_of(gene) / self.log_spread[gene]
        for gene in self._order:
            values[gene] = self._rate(gene, values[gene]) / self._mean_rates[gene]
        return values

    def _downstream(self, genes: list[int]) -> list[int]:
        """The genes and their descendants, parents first."""
        reached, waiting = set(genes), list(genes)
        while waiting:
            new = set(self._children[waiting.pop()]) - reached
            reached |= new
            waiting += new
        return sorted(reached, key=lambda gene: self._position[gene])

    def _fold_change(self, gene: int, state: Array) -> float:
        return float(self._rate(gene, state).mean() / self._mean_rates[gene])

    def _state_given(self, gene: int, changed: dict[int, Array], activities: _Activities) -> Array:
        """In the reference controls, had some of their genes those `changed` states."""

        def state_of(parent: int) -> Array:
            return changed.get(parent, self._reference[parent])

        return self._state(gene, self._noise[gene], activities, state_of)

    @cached_property
    def _under_stress(self) -> tuple[dict[int, Array], dict[int, float]]:
        """The states and fold changes of the genes that stress reaches, which many knockdowns share."""
        activities = self._activities.stressed(True)
        states: dict[int, Array] = {}
        for gene in self._downstream(np.flatnonzero(self.program == STRESS).tolist()):
            states[gene] = self._state_given(gene, states, activities)
        return states, {gene: self._fold_change(gene, state) for gene, state in states.items()}

    def fold_changes(self, lowered: int, log_change: float, stresses: bool) -> dict[int, float]:
        """The true fold change in the mean rate of each gene that a knockdown reaches."""
        activities = self._activities.stressed(stresses)
        states: dict[int, Array] = {}
        folds: dict[int, float] = {}
        if stresses:
            stressed_states, stressed_folds = self._under_stress
            states.update(stressed_states)
            folds.update(stressed_folds)
        for gene in self._downstream([lowered]):
            states[gene] = self._state_given(gene, states, activities)
            if gene == lowered:
                states[gene] += log_change / float(self.log_spread[gene])
            folds[gene] = self._fold_change(gene, states[gene])
        return folds
