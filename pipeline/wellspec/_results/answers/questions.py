"""The five answers, in the order in which a scientist asks."""

import pandas as pd

from wellspec._results.answers.edges import misleading, predictive, readable
from wellspec._results.answers.records import Answer
from wellspec._results.answers.remedies import undecided
from wellspec._results.answers.trust import trust
from wellspec._results.summary import Summary


def five_answers(summary: Summary, perturbations: pd.DataFrame) -> list[Answer]:
    """From the summary and the table of perturbations."""
    return [
        trust(summary, perturbations),
        readable(summary),
        misleading(summary),
        predictive(summary),
        undecided(summary),
    ]
