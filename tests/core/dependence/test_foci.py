import numpy as np
import pytest
from scipy import stats

import brute_force
from wellspec_core._dependence.codec import Ranks, codec
from wellspec_core._dependence.foci import foci, markov_blankets
from wellspec_core._dependence.neighbours import nearest_neighbours, tie_draws


@pytest.mark.parametrize("kind", brute_force.KINDS)
def test_neighbours_are_those_of_brute_force(kind):
    for columns in range(1, 16):
        generator = np.random.default_rng(columns)
        points = brute_force.awkward_table(generator, kind, int(generator.integers(3, 500)), columns)
        draws = generator.random(len(points))
        np.testing.assert_array_equal(nearest_neighbours(points, draws), brute_force.neighbours(points, draws))


@pytest.mark.parametrize("kind", brute_force.KINDS)
def test_foci_picks_what_brute_force_picks(kind):
    for seed, columns in enumerate([1, 2, 3, 5, 7, 8, 9, 12, 15, 24]):
        generator = np.random.default_rng(seed)
        table = brute_force.awkward_table(generator, kind, int(generator.integers(30, 350)), columns + 1)
        result = foci(table[:, 0], table[:, 1:], seed=seed)
        selected, scores = brute_force.foci(table[:, 0], table[:, 1:], tie_draws(len(table), seed))
        assert result.selected.tolist() == selected
        np.testing.assert_allclose(result.scores, scores, atol=1e-12)


@pytest.mark.parametrize("kind", brute_force.KINDS)
def test_bounding_many_candidates_changes_no_choice(kind, monkeypatch):
    table = brute_force.awkward_table(np.random.default_rng(1), kind, 2500, 30)
    monkeypatch.setattr("wellspec_core._dependence.foci._TILE", 16)
    bounded = markov_blankets(table)
    monkeypatch.setattr("wellspec_core._dependence.foci._LEAST_CANDIDATES_TO_BOUND", 1000)
    for target in range(0, 30, 5):
        others = np.delete(np.arange(30), target)
        searched = foci(table[:, target], table[:, others])
        assert bounded[target].selected.tolist() == others[searched.selected].tolist()
        assert bounded[target].scores.tolist() == searched.scores.tolist()


def test_every_tied_neighbour_is_equally_likely():
    points = brute_force.awkward_table(np.random.default_rng(0), "counts", 60, 2)
    points[:36] = 0
    drawn = np.array([nearest_neighbours(points, tie_draws(60, seed)) for seed in range(2000)])
    p_values = []
    for row, ties in enumerate(brute_force.tied_neighbours(points)):
        assert set(drawn[:, row]) == set(ties)
        if len(ties) > 1:
            p_values.append(stats.chisquare(np.bincount(drawn[:, row])[ties]).pvalue)
    assert min(p_values) > 0.001 / len(p_values)


def test_row_order_does_not_leak_through_ties():
    assert abs(codec(np.arange(4000), np.zeros(4000))) < 0.06


def test_constant_and_repeated_columns_are_not_chosen():
    x = np.random.default_rng(0).normal(size=300)
    assert foci(x**2, np.column_stack([np.full(300, 0.1), x, x])).selected.tolist() == [1]
    assert markov_blankets(np.column_stack([np.ones(300), x]))[0].selected.size == 0


def test_sums_do_not_overflow_at_genome_scale():
    n = 4_000_000
    assert Ranks(np.arange(n)).score(0) == 1
    assert Ranks(np.arange(n)).score(n * n // 12) == pytest.approx(0.5)
