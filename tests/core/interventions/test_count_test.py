import numpy as np
import pytest
from scipy import sparse, stats

import wellspec_core as core
from null_screens import Design, effects_of, p_values
from wellspec_core._interventions.tails import normal_scores
from wellspec_core.unstable import Bulk, GroupTests, ValueScale, memberships


def plain_tests(controls, members, batch=None):
    covariates = core.Covariates.none(members.shape[0]) if batch is None else core.Covariates.of(factors=[batch])
    return GroupTests(covariates, controls, members, members[:, :0], ValueScale.COUNTS)


def one_group(controls, cells, batch=None):
    return plain_tests(controls, memberships(np.repeat([-1, 0], [controls, cells]), 1), batch)


@pytest.mark.parametrize(("own", "other", "share"), [(2, 400, 0.03), (30, 400, 0.03), (9, 3, 0.2), (5, 60, 0.5)])
def test_the_tail_of_poisson_counts_is_the_conditional_binomial_mid_p(own, other, share):
    total = own + other
    fold = own / other * (1 - share) / share
    z = normal_scores(np.array(fold), np.array(total * share), np.array(total * (1 - share)), np.array(1.0))
    below = stats.binom.cdf(own, total, share) - stats.binom.pmf(own, total, share) / 2
    assert z == pytest.approx(stats.norm.ppf(below), rel=0.03)


@pytest.mark.parametrize("fold", [0.1, 0.6, 1.5, 5])
def test_the_tail_of_gamma_means_is_fishers(fold):
    z = normal_scores(np.array(fold), np.array(8.0), np.array(50.0), np.array(2.0))
    assert z == pytest.approx(-stats.norm.ppf(stats.f.sf(fold, 16, 100)), abs=0.005)


@pytest.mark.parametrize(
    "design",
    [
        Design(0.02, cells=20, groups=60),
        Design(300, cells=20, groups=60),
        Design(3, cells=2000, batches=270, groups=8),
        Design(3, batches=48, in_one_batch=True, groups=48),
        Design(0.3, cells=60, controls=300),
        Design(10, rna=0.3),
        Design(10, rna=3),
        Design(10, shift=2),
        Design(1, rna=0.3, normalised=True),
        Design(0.05, normalised=True),
    ],
    ids=str,
)
def test_nothing_is_invented(design):
    effects = effects_of(design, genes=200, seed=0)
    for name in "z", "sham_z":
        assert np.mean(p_values(effects, name) <= 0.01) <= 0.015
    assert np.isfinite([[each.log2fc, each.se] for each in effects]).all()


def test_a_knockdown_of_a_sparse_gene_is_seen():
    assert np.mean(p_values(effects_of(Design(0.15, cells=80, fold=0.1), genes=20, seed=0)) <= 0.01) > 0.9


def test_a_gene_that_switches_on_has_a_finite_fold_change():
    counts = np.append(np.zeros(500), np.random.default_rng(0).poisson(2, 40))
    effects = one_group(500, 40).of_values(counts)
    assert effects.z[0] > 8
    assert 4 < effects.log2fc[0] < 12


def test_a_group_with_no_counts_never_rises_and_one_wild_cell_is_no_finding():
    tests = one_group(2000, 40)
    for in_controls in 1, 3, 30:
        counts = np.zeros(2040)
        counts[:in_controls] = 1
        effects = tests.of_values(counts)
        assert effects.log2fc[0] < 0
        assert effects.z[0] <= 0
    counts[-1] = 200
    # Were the labels permuted, that cell would fall in the group one time in 51.
    assert core.two_sided_p(tests.of_values(counts).z)[0] > 0.005


def test_a_batch_whose_few_controls_have_no_counts_gives_a_tame_fold_change():
    generator = np.random.default_rng(0)
    batch = np.repeat([0, 1], [1000, 103])
    counts = generator.poisson(0.3, 1103)
    counts[1000:1003] = 0
    effects = one_group(1003, 100, batch).of_values(counts)
    assert abs(effects.log2fc[0]) < 1
    assert abs(effects.z[0]) < 2


def test_groups_that_overlap_get_the_results_that_each_gets_alone():
    generator = np.random.default_rng(0)
    members = np.vstack([np.zeros((500, 3)), generator.random((300, 3)) < 0.5])
    counts = generator.poisson(2 + members[:, 0])
    together = plain_tests(500, sparse.csr_matrix(members)).of_values(counts)
    for group in range(3):
        alone = plain_tests(500, sparse.csr_matrix(members[:, [group]])).of_values(counts)
        for name in "z", "log2fc", "se", "wasserstein":
            assert getattr(together, name)[group] == pytest.approx(getattr(alone, name)[0])


def test_a_shift_of_all_genes_is_told_from_a_broad_response():
    generator = np.random.default_rng(0)
    se = np.full(150, 0.08)
    noise = generator.normal(0, se)
    shifted = Bulk.of(noise + np.where(np.arange(150) < 3, 3, -0.5), se)
    assert shifted.has_shifted(spread=0.3)
    assert shifted.shift == pytest.approx(-0.5, abs=0.03)
    for responding in 50, 120:
        response = np.where(np.arange(150) < responding, -generator.uniform(0.2, 2, 150), 0)
        assert not Bulk.of(noise + response, se).has_shifted(spread=0.3)
