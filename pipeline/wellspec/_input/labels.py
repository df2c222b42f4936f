"""What a perturbation label means: a control, one target, several, or no call."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from wellspec._input import label_patterns as patterns
from wellspec._input.column_names import column_key
from wellspec._input.gene_names import GeneLookup

# A cell's role is the index of the measured gene knocked down in it, or one of these.
CONTROL = -1
UNMEASURED = -2
MULTIPLE = -3
NO_CALL = -4


class Meaning(NamedTuple):
    """A role, and the target's name where there is one."""

    role: int
    target: str = ""


#: A guide that looks like a control, where the user named other controls.
UNNAMED_CONTROL = Meaning(UNMEASURED, "control guide")


class _Stems(NamedTuple):
    """Ever shorter forms of a guide's name, any of which could be its target."""

    shortened: list[str]  # in the order in which to try them
    target: str  # the name to report if none is a measured gene


def _is_control_name(name: str) -> bool:
    return patterns.CONTROL_NAME.fullmatch(name.lower()) is not None


def _beside_control(name: str) -> str | None:
    """What else a control guide's name holds: "" for a plain control, or the guide it is paired with; else None."""
    if _is_control_name(name):
        return ""
    if not patterns.CONTROL_PHRASE.search(name):
        return None
    remainder = patterns.CONTROL_PHRASE.sub("_", name)
    other_words = []
    for word in patterns.WORD_SEPARATOR.split(remainder):
        word = word.strip("-.()[]")
        if not patterns.FILLER_WORD.fullmatch(word) and not _is_control_name(word):
            other_words.append(word)
    return "_".join(other_words)


def _targeting_guides(labels: Iterable[str]) -> list[str]:
    """The distinct guides of several words that are not controls."""
    guides: set[str] = set()
    for label in labels:
        guides.update(patterns.GUIDE_SEPARATOR.split(label))
    not_guides = patterns.NO_CALL_WORDS | patterns.MULTIPLE_WORDS
    targeting = []
    for guide in guides:
        if "_" in guide and column_key(guide) not in not_guides and _beside_control(guide) is None:
            targeting.append(guide)
    return targeting


def _shared_first_words(guides: list[str]) -> list[str]:
    """The words that all the guides start with, leaving each at least one."""
    leading_words = [guide.split("_")[:-1] for guide in guides]
    shared = []
    for words in zip(*leading_words, strict=False):
        if len(set(words)) > 1:
            break
        shared.append(words[0])
    return shared


def _library_prefix(labels: Iterable[str], genes: GeneLookup) -> str:
    """What every guide's name starts with, such as 'CROPseq_dCas9_DS_'."""
    guides = _targeting_guides(labels)
    if len(guides) < 2:
        return ""
    shared_words = _shared_first_words(guides)
    prefix = "".join(f"{word}_" for word in shared_words)

    # What follows must name targets: in TP53_1 and TP53_2, the shared part is the target itself.
    if not any(patterns.SYMBOL_START.match(guide.removeprefix(prefix)) for guide in guides):
        return ""
    # Nor is it a library's name if it could be a gene in every pair, or says that the targets are enhancers.
    names_measured_gene = any(genes.matches(word) for word in shared_words)
    if names_measured_gene or patterns.SYMBOL_AS_PREFIX.fullmatch(prefix) or "enh" in prefix.lower():
        return ""
    return prefix


def _stems(name: str) -> _Stems:
    """Take the endings off a guide's name, one by one."""
    stems = [name]
    stem = name
    while True:
        shorter = patterns.GUIDE_ENDING.sub("", stem)
        if shorter in ("", stem):
            break
        stem = shorter
        stems.append(stem)
    # A bare number can hide one more ending, as in GATA1_KD_2.
    for ending in patterns.BARE_ENDING, patterns.GUIDE_ENDING:
        stem = ending.sub("", stem) or stem
        stems.append(stem)
    return _Stems(stems, target=stem)


def _without_beginning(name: str) -> str:
    return patterns.GUIDE_BEGINNING.sub("", name)


def _is_no_call(call: str) -> bool:
    return call in patterns.NO_CALL_WORDS or column_key(call) in patterns.NO_CALL_WORDS


class LabelReader:
    """Reads one column's labels. If `controls` are named, nothing else is a control.

    A label lists a cell's constructs (`A+ctrl|B_1`), and a construct lists its guides (`A+ctrl`).
    """

    def __init__(self, labels: Iterable[str], genes: GeneLookup, controls: Sequence[str] | None) -> None:
        self._genes = genes
        self._prefix = _library_prefix(labels, genes)
        self._controls: set[str] | None = None
        if controls is not None:
            self._controls = {control.strip().lower() for control in controls}

    def meaning(self, label: str) -> Meaning:
        """An exact gene name always wins, unless it was named as the control."""
        label = label.strip()
        if self._is_named_control(label):
            return Meaning(CONTROL)
        if gene := self._gene(label, exactly=True):
            return gene
        if column_key(label) in patterns.MULTIPLE_WORDS:
            return Meaning(MULTIPLE)

        calls = patterns.GUIDE_SEPARATOR.split(label)
        meanings = {self._construct(call) for call in calls if not _is_no_call(call)}
        if not meanings:
            return Meaning(NO_CALL)
        if len(meanings) > 1:
            return Meaning(MULTIPLE)
        return meanings.pop()

    def _construct(self, name: str) -> Meaning:
        """GENE+ctrl is a knockdown of GENE."""
        if gene := self._gene(name, exactly=True):
            return Meaning(CONTROL) if self._is_named_control(name) else gene

        guides = {self._guide(part) for part in patterns.CONSTRUCT_SEPARATOR.split(name) if part}
        targets = guides - {Meaning(CONTROL), UNNAMED_CONTROL}
        if len(targets) > 1:
            return Meaning(MULTIPLE)
        if targets:
            return targets.pop()
        if UNNAMED_CONTROL in guides:
            return UNNAMED_CONTROL
        if guides:
            return Meaning(CONTROL)
        return Meaning(NO_CALL)

    def _guide(self, name: str) -> Meaning:
        """Try the readings of one guide's name, from the surest to the loosest."""
        unprefixed = name.removeprefix(self._prefix)
        stems = _stems(unprefixed)
        short_forms = stems.shortened + [_without_beginning(form) for form in (name, *stems.shortened)]
        all_forms = [name, *short_forms]

        if any(self._is_named_control(form) for form in all_forms):
            return Meaning(CONTROL)
        if gene := self._gene(name, exactly=True):
            return gene

        words = [word for word in unprefixed.split("_") if not word.isdigit()]
        word_meanings = {self._gene(word, exactly=True) for word in words}
        genes_in_name = [gene for gene in word_meanings if gene is not None]
        if len(genes_in_name) > 1:
            return Meaning(MULTIPLE)

        if control := self._guide_with_control(short_forms):
            return control
        for exactly in True, False:
            for form in all_forms:
                if gene := self._gene(form, exactly=exactly):
                    return gene
        # Every word names the same gene, as in GATA1_GATA1.
        if genes_in_name and None not in word_meanings:
            return genes_in_name[0]
        return Meaning(UNMEASURED, stems.target)

    def _guide_with_control(self, forms: list[str]) -> Meaning | None:
        """The meaning of a control guide, or of the guide paired with one; None if no form names a control."""
        remainders = [remainder for remainder in map(_beside_control, forms) if remainder is not None]
        if not remainders:
            return None
        paired_guide = min(remainders, key=len)
        if paired_guide:
            return self._guide(paired_guide)
        if self._controls is None:
            return Meaning(CONTROL)
        return UNNAMED_CONTROL

    def _gene(self, name: str, *, exactly: bool) -> Meaning | None:
        candidates = self._genes.matches(name, exactly=exactly)
        if not candidates:
            return None
        # A symbol that two genes share cannot say which was knocked down.
        if len(candidates) > 1:
            return Meaning(UNMEASURED, name)
        (gene,) = candidates
        return Meaning(gene, self._genes.names[gene])

    def _is_named_control(self, name: str) -> bool:
        return self._controls is not None and name.lower() in self._controls
