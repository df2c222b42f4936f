"""A sample that keeps its genes' programs and has no edge."""

from dataclasses import replace

import numpy as np

from wellspec_core._calibrated.counts.noise import CountedGene, hidden_moments
from wellspec_core._checks import Array
from wellspec_core._method import Sample
from wellspec_core._regression.covariates import Covariates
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
    """
    expression = sample.expression
    if expression is None:
        raise ValueError("Only a sample of gene expression has programs to keep; give it an Expression.")
    programs = expression.programs or Programs.none(len(sample.y))
    redraw = _counts if expression.is_counts else _values
    columns = [redraw(values, expression.covariates, programs.terms, generator) for values in (*sample.x.T, sample.y)]
    error = np.sqrt(1 / np.maximum(programs.reliabilities, _LEAST_RELIABILITY) - 1)
    blurred = replace(programs, scores=programs.lines + error * generator.standard_normal(programs.scores.shape))
    return Sample(np.column_stack(columns[:-1]), columns[-1], replace(expression, programs=blurred))
