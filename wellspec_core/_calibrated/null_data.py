"""A sample that keeps its genes' programs and has no edge."""

from dataclasses import replace

import numpy as np

from wellspec_core._calibrated.counts.noise import CountedGene, hidden_moments
from wellspec_core._calibrated.expression import adjusted_expression
from wellspec_core._checks import Array
from wellspec_core._method import Sample
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.profiles import standard_scores
from wellspec_core._regression.programs import Programs

_LEAST_RELIABILITY = 0.1
_LARGEST_NOISE = 6  # standard deviations; a residual's far tail is mostly counting noise


def _counts(counts: Array, covariates: Covariates, terms: Array, generator: np.random.Generator) -> Array:
    gene = CountedGene.of(counts, covariates)
    from_programs = terms @ (terms.T @ gene.observed / len(counts))
    mean = gene.expected * np.exp(from_programs)
    level, variance = hidden_moments(counts, mean, mean**2)
    residuals = gene.observed - from_programs
    noise = np.clip((residuals - residuals.mean()) / (residuals.std() or 1), -_LARGEST_NOISE, _LARGEST_NOISE)
    return generator.poisson(mean * np.exp(level + np.sqrt(variance) * generator.permutation(noise))).astype(float)


def _values(values: Array, covariates: Covariates, terms: Array, generator: np.random.Generator) -> Array:
    adjusted = covariates.trends.removed_from(values)
    residuals = adjusted - terms @ (terms.T @ adjusted / len(values))
    return values - residuals + generator.permutation(residuals)


def without_edges(sample: Sample, generator: np.random.Generator) -> Sample:
    """Draw the sample's genes anew, each from its fit to the programs and its own noise, shuffled.

    The programs' scores are then blurred by their estimated error, since the real ones are not exact either.

    Returns
    -------
    A sample like the given one, in which every edge that is called is false.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> rate = generator.lognormal(3, 0.5, 1000)
    >>> x, y = generator.poisson(rate, (2, 1000)).astype(float)
    >>> covariates = wellspec_core.Covariates.none(1000)
    >>> expression = wellspec_core.Expression(["x", "y"], covariates, is_counts=True, totals=None, seed=0)
    >>> redrawn = wellspec_core.without_edges(wellspec_core.Sample(x[:, None], y, expression), generator)
    >>> print(np.corrcoef(x, y)[0, 1] > 0.7, abs(np.corrcoef(redrawn.x[:, 0], redrawn.y)[0, 1]) < 0.15)
    True True
    """
    expression = sample.expression
    if expression is None:
        raise ValueError("Only a sample of gene expression has programs to keep; give it an Expression.")
    programs = expression.programs or Programs.none(len(sample.y))
    raw = np.column_stack([sample.x, sample.y])
    scores = standard_scores(adjusted_expression(raw, expression.covariates, is_counts=expression.is_counts).T)
    # The scores that a pair is tested with lack that pair, and are that much less reliable.
    reliabilities = programs.without([0, -1], scores).reliabilities
    redraw = _counts if expression.is_counts else _values
    columns = [redraw(values, expression.covariates, programs.terms, generator) for values in raw.T]
    error = np.sqrt(1 / np.maximum(reliabilities, _LEAST_RELIABILITY) - 1)
    blurred = Programs(programs.lines + error * generator.standard_normal(programs.scores.shape), reliabilities)
    return Sample(np.column_stack(columns[:-1]), columns[-1], replace(expression, programs=blurred))
