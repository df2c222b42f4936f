"""What a reader of a run's results must know."""

from wellspec._methods.base import uses_shortlist
from wellspec._results.findings import Findings
from wellspec._stages.effects import Effects
from wellspec_core import GENES_FOR_PROGRAMS, ValueScale

_MOST_NONPOSITIVE = 0.05  # of a location-scale model's fitted variances; more can alone fail a true model


def _effect_cautions(effects: Effects | None) -> list[str]:
    if effects is None:
        return []
    notes = []
    shams = effects.sham_check
    if shams is not None and not shams.passed:
        notes.append(
            f"The sham check failed: {shams.rate:.1%} of the tests of sham perturbations found an effect, where "
            f"{shams.level:.0%} should, so weak effects and confirmations may be false. Look for a batch or covariate "
            "to add, or for control guides that have effects."
        )
    if effects.scale is ValueScale.LOG:
        notes.append(
            "The values include negative numbers, so log2 fold changes are differences of means over ln 2; they are "
            "true fold changes only if the values are natural logs."
        )
    return notes


def cautions(findings: Findings) -> list[str]:
    """The run's warnings, the gravest first."""
    experiment, settings, method = findings.experiment, findings.settings, findings.method
    notes = []
    null = findings.null_check
    if null is not None and null.tests and not null.passed:
        notes.append(
            "The null check failed: the global test rejects models that are true, so not well-specified says little "
            f"here. {method.null_check_advice}"
        )
    if null is not None and null.failed:
        notes.append(f"{null.failed} test(s) of the null check could not be computed, and are left out of its rates.")
    profiled = len(findings.programs.genes)
    if method.looks_for_programs(settings) and profiled < GENES_FOR_PROGRAMS:
        notes.append(
            f"The input has only {profiled} detected genes, too few to tell a shared program from an edge reliably, so "
            "a well-specified edge may be two genes that follow one program."
        )
    notes += _effect_cautions(findings.effects)
    if experiment.depth is None and not experiment.is_counts:
        notes.append(
            "The input is normalised and has no depth column, so there is no depth adjustment and the null check "
            "cannot see depth."
        )
    notes += method.cautions(experiment, findings.prepared.plan, settings)
    shares = [findings.verdicts.assessments[target].nonpositive_variance for target in findings.assessed]
    unscaled = sum(share > _MOST_NONPOSITIVE for share in shares)
    if unscaled:
        notes.append(
            f"For {unscaled:,} target(s) over {_MOST_NONPOSITIVE:.0%} of the fitted variances were not positive, which "
            "alone can make the model fail; see nonpositive_variance in targets.csv."
        )
    if uses_shortlist(settings, len(findings.names)):
        notes.append(f"Blankets were searched in a shortlist of {settings.max_candidates} genes per target.")
    for reason, count in findings.prepared.usable.dropped_by_reason().items():
        notes.append(f"{count:,} cells were left out: {reason}.")
    return notes
