"""How the labels were read, in words: for `inspect`, the summary and the report."""

from collections import defaultdict

import pandas as pd

from wellspec._input.labels.dates import symbols_of_date
from wellspec._input.labels.meanings import MULTIPLE, NO_CALL, UNMEASURED
from wellspec._input.labels.readings import Reading, by_frequency
from wellspec._input.source import Decision
from wellspec.errors import listing

_GROUPINGS_SHOWN = 4


def _controls(reading: Reading) -> Decision:
    control_labels = reading.labels[reading.is_control]
    evidence = f"labelled {listing(by_frequency(control_labels), 4)}"
    return Decision("controls", f"{len(control_labels):,} cells", evidence, "--control")


def _knockdowns(reading: Reading) -> Decision:
    knockdowns = reading.is_knockdown
    target_by_label = pd.Series(reading.targets[knockdowns], index=reading.labels[knockdowns])
    first_of_each_gene = target_by_label.drop_duplicates()
    examples = [f"{label!r} as {target}" for label, target in first_of_each_gene.items() if label != target]
    evidence = ""
    if examples:
        evidence = "reading " + " and ".join(examples[:2])
    choice = f"{reading.knockdown_cells:,} cells for {len(first_of_each_gene):,} measured gene"
    choice += "" if len(first_of_each_gene) == 1 else "s"
    return Decision("knockdowns", choice, evidence, "--labels")


def _unmeasured(reading: Reading) -> Decision:
    targets = reading.targets[reading.roles == UNMEASURED]
    evidence = f"not measured: {listing(by_frequency(targets), 4)}" if len(targets) else ""
    return Decision("others", f"{len(targets):,} cells whose target is not measured", evidence)


def _groupings(reading: Reading) -> list[Decision]:
    """For the measured targets and for the others, those that several labels were read as."""
    labels_of_target = defaultdict(list)
    for label, meaning in sorted(reading.meanings.items()):
        if meaning.is_target:
            labels_of_target[meaning].append(label)
    decisions = []
    for kind, is_measured in ("measured", True), ("unmeasured", False):
        examples = []
        for meaning, labels in labels_of_target.items():
            if len(labels) > 1 and (meaning.role >= 0) == is_measured:
                examples.append(f"{listing(labels, 2)} as {meaning.target}")
        if examples:
            choice = f"{len(examples):,} {kind} target(s) have several labels"
            decisions.append(Decision("grouped", choice, "; ".join(examples[:_GROUPINGS_SHOWN]), "--guide-targets"))
    return decisions


def _several_or_none(reading: Reading) -> Decision:
    multiple_cells = (reading.roles == MULTIPLE).sum()
    no_call_cells = (reading.roles == NO_CALL).sum()
    choice = f"{multiple_cells:,} cells with several targets, {no_call_cells:,} with no call"
    return Decision("not used", choice, "but pairs that have enough cells are tested" if multiple_cells else "")


def label_decisions(reading: Reading, *, against_rest: bool) -> list[Decision]:
    """Of the labels as they are written."""
    if not against_rest:
        return [
            _controls(reading),
            _knockdowns(reading),
            _unmeasured(reading),
            *_groupings(reading),
            _several_or_none(reading),
        ]
    targets = reading.named_targets
    choice = f"{len(targets):,} targets, of which {sum(target.role >= 0 for target in targets):,} are measured"
    return [Decision("knockdowns", choice, "", "--guide-targets"), *_groupings(reading)]


def date_warnings(reading: Reading) -> list[str]:
    """Even where the gene is clear, other names in the same file may have suffered."""
    dates = [(label, meaning) for label, meaning in reading.meanings.items() if symbols_of_date(label.strip())]
    if not dates:
        return []
    examples = [
        f"{label!r} as {meaning.target if meaning.role >= 0 else 'no measured gene'}" for label, meaning in dates
    ]
    return [
        f"{len(dates)} label(s) look like symbols that a spreadsheet made into dates, and were read so: "
        f"{', '.join(examples[:_GROUPINGS_SHOWN])}. If that is wrong, give each its gene with --guide-targets."
    ]


def unlisted_guide_warnings(reading: Reading, guide_targets: dict[str, str]) -> list[str]:
    """Of the guides that `--guide-targets` lacks."""
    targets = reading.named_targets
    unlisted = sorted({target.target for target in targets if target.role < 0} - set(guide_targets.values()))
    if not guide_targets or not unlisted:
        return []
    return [f"--guide-targets lacks {listing(unlisted, 4)}, so each is a perturbation of its own; add them to it."]
