"""Genes that a perturbation does not move, or moves by a known fold, in designs that tempt a test to invent effects."""

from dataclasses import dataclass

import numpy as np

import wellspec_core as core
from wellspec_core.unstable import GroupTests, ValueScale, memberships

SHAMS = 20


@dataclass(frozen=True)
class Design:
    """`rna` multiplies the perturbed cells' total, and `shift` moves their covariate, in standard deviations."""

    mean: float
    cells: int = 100
    batches: int = 4
    rna: float = 1
    shift: float = 0
    fold: float = 1
    controls: int = 3000
    groups: int = 20
    in_one_batch: bool = False
    normalised: bool = False


def effects_of(design, genes, seed):
    """Each gene has its own spread, batch effects, trend in depth, and curve in the covariate."""
    generator = np.random.default_rng(seed)
    group = np.append(np.full(design.controls, -1), np.repeat(np.arange(design.groups), design.cells))
    is_perturbed, cells = group >= 0, len(group)
    depth = generator.lognormal(0, 0.3, cells) * np.where(is_perturbed, design.rna, 1)
    batch = generator.integers(design.batches, size=cells)
    if design.in_one_batch:
        batch[is_perturbed] = group[is_perturbed] % design.batches
    covariate = generator.normal(size=cells) + design.shift * is_perturbed

    covariates = core.Covariates.of(depth=depth, factors=[batch], continuous=[covariate] if design.shift else [])
    shams = memberships(np.where(is_perturbed, -1, np.arange(cells) % SHAMS), SHAMS)
    scale = ValueScale.LOG1P if design.normalised else ValueScale.COUNTS
    tests = GroupTests(covariates, design.controls, memberships(group, design.groups), shams, scale)
    effects = []
    for _ in range(genes):
        spread = generator.uniform(0.3, 0.8)
        rate = design.mean * depth ** generator.normal(1, 0.1) * np.where(is_perturbed, design.fold, 1)
        rate *= generator.lognormal(0, 0.15, design.batches)[batch] * generator.lognormal(
            -(spread**2) / 2, spread, cells
        )
        if design.shift:
            rate *= np.exp(generator.normal(0, 0.3) * covariate + generator.normal(0, 0.1) * np.tanh(covariate) ** 2)
        counts = generator.poisson(rate)
        effects.append(tests.of_values(np.log1p(counts / depth) if design.normalised else counts, with_distances=False))
    return effects


def p_values(effects, name="z"):
    return core.two_sided_p(np.array([getattr(each, name) for each in effects]))
