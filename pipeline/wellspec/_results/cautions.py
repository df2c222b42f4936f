"""What a reader of a run's results must know."""

import shlex
from itertools import compress

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.depth import as_numbers
from wellspec._input.design import MOST_LEVELS, is_crossed_with_perturbations
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL
from wellspec._input.labels.readings import as_text
from wellspec._input.on_target import OnTarget, sampled_on_target
from wellspec._input.populations import splitting_columns
from wellspec._methods import SCREEN_METHODS, ScreenMethod
from wellspec._methods.base import uses_shortlist
from wellspec._results.findings import Findings
from wellspec._results.guides import Specificity
from wellspec._results.track_record import TrackRecord
from wellspec._stages.compared import ComparedCells
from wellspec._stages.correlations import genes_for_programs
from wellspec._stages.effects import Effects
from wellspec._stages.gene_scan import GeneScan
from wellspec._stages.participants import Counts, UsableCells
from wellspec._stages.regulators import KnockdownNetwork
from wellspec._storage.contents.cells import Plan
from wellspec.errors import listing
from wellspec_core.unstable import GENES_FOR_PROGRAMS, KNOCKDOWN_LEVEL, LEAST_ROWS, UP, ValueScale, two_sided_p

# Knockouts and rare genes often show nothing in their own RNA, but hardly four in five of them.
_LEAST_SHARE_MOVED = 0.2
_LEAST_TESTED = 3
_NAMED = 6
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
    if shifted := list(compress(effects.names, effects.has_common_shift)):
        notes.append(
            f"Under {listing(shifted, _NAMED)} most genes shift alike, as when a few abundant genes change the total. "
            "Their changes are measured against that bulk, and are marked common_shift in perturbations.csv."
        )
    return notes


def comparison_cautions(compared: ComparedCells) -> list[str]:
    """The perturbed cells that cannot be compared with controls."""
    notes = []
    for factor, is_alone in zip(compared.nuisances.factors, compared.without_controls.T, strict=True):
        if factor is None or not is_alone.any():
            continue
        levels = [as_text(level) for level in factor.iloc[compared.rows[: compared.tested][is_alone]].unique()]
        names = [
            groups.names[group]
            for groups in (compared.perturbations, compared.pairs)
            for group in np.unique(groups.members[is_alone].indices)
        ]
        notes.append(
            f"{is_alone.sum():,} perturbed cells were left out, since no control has their {factor.name!r} of "
            f"{listing(levels, _NAMED)}. They belong to {listing(names, _NAMED)}. Nothing can tell a perturbation "
            "from a batch that has no controls."
        )
    if compared.incomplete:
        notes.append(f"{compared.incomplete:,} perturbed cells were left out of the effects: no depth or covariate.")
    return notes


def on_target_of(findings: Findings) -> OnTarget:
    """From the effects, unless the cells were chosen by how far their own gene moved."""
    effects = findings.effects
    if findings.settings.knockdown_quantile is not None:
        return sampled_on_target(findings.experiment)
    if effects is None:
        return OnTarget(tested=0, moved=0, is_activation=False)
    scores = effects.on_target.z[~np.isnan(effects.on_target.z)]
    moved = int((two_sided_p(scores) <= KNOCKDOWN_LEVEL).sum())
    return OnTarget(len(scores), moved, is_activation=effects.direction == UP)


def _on_target_cautions(on_target: OnTarget) -> list[str]:
    if on_target.tested >= _LEAST_TESTED and on_target.moved < _LEAST_SHARE_MOVED * on_target.tested:
        return [
            "The perturbations do not move their own genes, with few exceptions if any, so the labels are probably "
            "misread or belong to other cells; check the column of labels, the controls and the genes' names."
        ]
    if on_target.is_activation:
        return [
            "The perturbations raise their own genes, so this is read as an activation screen: wherever the results "
            "say knockdown, read activation."
        ]
    return []


def _subset_flag(experiment: Experiment, names: list[str]) -> str | None:
    """The flag that picks the commonest kind of control, by the first of the columns in which enough are of it."""
    for name in names:
        of_controls = experiment.source.obs[name][experiment.roles == CONTROL]
        for value, controls in of_controls.value_counts().items():
            if controls >= LEAST_ROWS and as_text(value).strip():
                return "--subset " + shlex.quote(f"{name}={as_text(value)}")
    return None


def _covariate_remedy(column: pd.Series, experiment: Experiment) -> str | None:
    """How to have the column's levels adjusted for, unless they are too many."""
    screened = column[experiment.roles >= CONTROL]
    if screened.nunique() > MOST_LEVELS:
        return None
    steps = []
    if (screened.isna() | screened.eq("")).any():
        steps.append("fill in its blanks")
    # Numbers are fitted as a curve, which cannot follow levels that they only name.
    are_numbers = np.isfinite(as_numbers(screened.dropna())).all()
    if are_numbers and screened.nunique() > 2 and not isinstance(column.dtype, pd.CategoricalDtype):
        steps.append("put a letter before its numbers if they are only names")
    covariates = ",".join(map(str, [*experiment.covariates, column.name]))
    return " and ".join([*steps, f"pass --covariates {shlex.quote(covariates)}"])


def _population_cautions(experiment: Experiment, method: ScreenMethod) -> list[str]:
    notes = []
    if names := experiment.design_names:
        if method.adjusts_for_design:
            treatment = "The kinds are adjusted for, but that removes only differences in the genes' means"
        else:
            treatment = f"With {method.title} the kinds are pooled, which makes false edges"
        if flag := _subset_flag(experiment, names):
            treatment += f"; screen cell lines or conditions one at a time, as with {flag}"
        notes.append(f"The controls are of several kinds, by {listing(names)}. {treatment}.")
    # A column that the perturbed cells do not share can be neither adjusted for nor chosen from.
    obs = experiment.source.obs
    splitting = splitting_columns(experiment)
    if names := [name for name in splitting if not is_crossed_with_perturbations(obs[name], experiment.roles)]:
        notes.append(
            f"The controls' expression differs by {listing(names)}, and many perturbed cells have no controls of their "
            f"own kind. If these are wells, donors or clones, pass --sample-key {shlex.quote(names[0])}."
        )
    if names := [name for name in splitting if name not in names]:
        note = (
            f"The controls' expression differs by {listing(names)}, for which nothing is adjusted, and that can make "
            "false edges."
        )
        remedies = []
        if method.adjusts_for_design and (remedy := _covariate_remedy(obs[names[0]], experiment)):
            remedies.append(remedy)
        if flag := _subset_flag(experiment, names[:1]):
            remedies.append(f"screen one kind at a time, as with {flag}")
        if remedies:
            note += (
                f" If {names[0]!r} is part of the experiment's design, {', or '.join(remedies)}; clusters and scores "
                "that were derived from the expression should not be adjusted for."
            )
        notes.append(note)
    return notes


def _value_cautions(experiment: Experiment) -> list[str]:
    if experiment.is_counts:
        return []
    notes = []
    has_perturbations = experiment.readings[0].has_one_target.any()
    if has_perturbations and experiment.value_scale is ValueScale.LOG:
        notes.append(
            "The values include negative numbers, so log2 fold changes are differences of means over ln 2; they are "
            "true fold changes only if the values are natural logs."
        )
    if has_perturbations and experiment.value_scale is ValueScale.READINGS:
        notes.append(
            "The values are neither amounts nor their logs, so effects.h5ad and the columns called log2fc hold "
            "differences of means, in the values' own units."
        )
    if experiment.depth is None:
        notes.append(
            "The input is normalised and has no depth column, so there is no depth adjustment and the null check "
            "cannot see depth."
        )
    return notes


def _program_cautions(method: ScreenMethod, settings: Settings, plan: Plan, gene_scan: GeneScan) -> list[str]:
    profiled = len(genes_for_programs(plan.genes, gene_scan))
    if not method.looks_for_programs(settings) or profiled >= GENES_FOR_PROGRAMS:
        return []
    return [
        f"The input has only {profiled} detected genes, too few to tell a shared program from an edge reliably, so "
        "a well-specified edge may be two genes that follow one program."
    ]


def input_cautions(
    experiment: Experiment, settings: Settings, plan: Plan, gene_scan: GeneScan, on_target: OnTarget
) -> list[str]:
    """What weakens the screen of this input, all of which is known before anything is fitted."""
    method = SCREEN_METHODS[settings.method]
    return [
        *experiment.warnings,
        *_on_target_cautions(on_target),
        *_population_cautions(experiment, method),
        *_program_cautions(method, settings, plan, gene_scan),
        *_value_cautions(experiment),
        *method.cautions(experiment, plan, settings),
    ]


def omission_cautions(settings: Settings, usable: UsableCells, counts: Counts) -> list[str]:
    """What the screen leaves out."""
    notes = []
    if uses_shortlist(settings, counts.screened_genes):
        notes.append(f"Blankets were searched in a shortlist of {settings.max_candidates} genes per target.")
    for reason, count in usable.dropped_by_reason().items():
        notes.append(f"{count:,} cells were left out: {reason}.")
    if counts.failed_knockdown_cells:
        notes.append(
            f"{counts.failed_knockdown_cells:,} cells were left out: their own gene moved less than "
            "--knockdown-quantile asks."
        )
    return notes


def track_record_cautions(record: TrackRecord) -> list[str]:
    """If there is one, it comes before all else."""
    if record["passed"] is not False:
        return []
    return [
        f"The track record FAILED: this screen's own knockdowns contradict {record['contradicted']:,} of its "
        f"well-specified calls and confirm {record['confirmed']:,}. Do not read the other calls causally, or plan an "
        "experiment on them; go by the knockdowns."
    ]


def first_cautions(record: TrackRecord, checks: Specificity | None) -> list[str]:
    """Those that come before all else."""
    notes = track_record_cautions(record)
    if checks is not None and checks["own_sample"]:
        notes.append(
            f"{checks['own_sample']:,} perturbation(s) are each a sample of their own in {checks['sample_column']!r}, "
            "so nothing can tell their effects from their sample's. They are marked own_sample in perturbations.csv. "
            "Only repeating them in further samples would settle it."
        )
    return notes


def _guide_cautions(checks: Specificity | None, experiment: Experiment) -> list[str]:
    if checks is None:
        return []
    notes = []
    if active := checks["active_control_guides"]:
        note = f"The control guide(s) {listing(active, _NAMED)} have effects of their own."
        # Where a cell has many guides, or the guides have no column of their own, a value is not one guide.
        column = checks["guide_column"]
        if column in experiment.source.obs and not experiment.against_rest:
            flags = [f"--subset {shlex.quote(f'{column}!={guide}')}" for guide in active[:_NAMED]]
            note += f" Leave them out with {' '.join(flags)}."
        notes.append(note)
    if discordant := checks["discordant_guides"]:
        notes.append(
            f"The guide(s) {listing(discordant, _NAMED)} have effects that their working siblings lack. Those are "
            "marked one_guide in effects.h5ad, and confirm no edge."
        )
    return notes


def _network_cautions(network: KnockdownNetwork | None) -> list[str]:
    if network is None or not network.whole.overview.not_compared:
        return []
    return [
        f"So many perturbations respond that the {network.whole.overview.not_compared:,} that move the fewest genes "
        "were not compared with the others. They are in no module or shared response, so such effects of theirs may be "
        "called direct."
    ]


def cautions(findings: Findings, record: TrackRecord, checks: Specificity | None) -> list[str]:
    """The run's warnings, the gravest first."""
    experiment, settings, method = findings.experiment, findings.settings, findings.method
    prepared = findings.prepared
    notes = first_cautions(record, checks)
    null = findings.null_check
    if null is not None and null.tests and not null.passed:
        notes.append(
            "The null check failed: the global test rejects models that are true, so not well-specified says little "
            f"here. {method.null_check_advice}"
        )
    if null is not None and null.failed:
        notes.append(f"{null.failed} test(s) of the null check could not be computed, and are left out of its rates.")
    notes += _effect_cautions(findings.effects)
    notes += _network_cautions(findings.knockdown_network)
    notes += _guide_cautions(checks, experiment)
    notes += comparison_cautions(findings.compared)
    notes += input_cautions(experiment, settings, prepared.plan, prepared.gene_scan, on_target_of(findings))
    shares = [findings.verdicts.assessments[target].nonpositive_variance for target in findings.assessed]
    unscaled = sum(share > _MOST_NONPOSITIVE for share in shares)
    if unscaled:
        notes.append(
            f"For {unscaled:,} target(s) over {_MOST_NONPOSITIVE:.0%} of the fitted variances were not positive, which "
            "alone can make the model fail; see nonpositive_variance in targets.csv."
        )
    return notes + omission_cautions(settings, prepared.usable, prepared.participants.counts)
