"""What a perturbation label means: a control, one target, several, or no call."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from wellspec._input.column_names import column_key
from wellspec._input.gene_names import GeneLookup
from wellspec._input.labels import patterns
from wellspec._input.labels.libraries import embedded_gene, library_prefixes

# A cell's role is the index of the measured gene knocked down in it, or one of these.
CONTROL = -1
UNMEASURED = -2
MULTIPLE = -3
NO_CALL = -4
#: The role of a cell that takes no part, whatever its label.
DROPPED = -5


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


def is_control_name(name: str) -> bool:
    """Is the whole name one of the short words for a control?"""
    return patterns.CONTROL_NAME.fullmatch(name.lower()) is not None


def _beside_control(name: str) -> str | None:
    """What else a control guide's name holds: "" for a plain control, or the guide it is paired with; else None."""
    if is_control_name(name):
        return ""
    if not patterns.CONTROL_PHRASE.search(name):
        return None
    remainder = patterns.CONTROL_PHRASE.sub("_", name)
    other_words = []
    for word in patterns.WORD_SEPARATOR.split(remainder):
        word = word.strip("-.()[]")
        if not patterns.FILLER_WORD.fullmatch(word) and not is_control_name(word):
            other_words.append(word)
    return "_".join(other_words)


def _targeting_guides(labels: Iterable[str]) -> list[str]:
    """The distinct guides that are not controls."""
    guides: set[str] = set()
    for label in labels:
        guides.update(patterns.GUIDE_SEPARATOR.split(label))
    not_guides = patterns.NO_CALL_WORDS | patterns.MULTIPLE_WORDS
    targeting = []
    for guide in guides:
        if column_key(guide) not in not_guides and _beside_control(guide) is None:
            targeting.append(guide)
    return targeting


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

    def __init__(
        self, labels: Iterable[str], genes: GeneLookup, controls: Sequence[str] | None, *, demultiplexed: bool = False
    ) -> None:
        self._labels = [label.strip() for label in labels]
        self._genes = genes
        self._demultiplexed = demultiplexed
        guides = _targeting_guides(self._labels)
        self._prefixes = library_prefixes(guides, [_stems(guide).target for guide in guides], genes)
        self._meaning_of_guide: dict[str, Meaning] = {}
        self._controls: set[str] | None = None
        if controls is not None:
            self._controls = {control.strip().lower() for control in controls}

    def meaning(self, label: str) -> Meaning:
        """An exact gene name always wins, unless it was named as the control."""
        label = label.strip()
        meaning = self._meaning_alone(label)
        if meaning.role == UNMEASURED and self._is_double(meaning.target):
            return Meaning(MULTIPLE)
        is_negative = label.lower() == patterns.DEMULTIPLEXER_NEGATIVE and not self._is_named_control(label)
        if is_negative and self._negative_is_no_call:
            return Meaning(NO_CALL)
        return meaning

    @cached_property
    def _negative_is_no_call(self) -> bool:
        """'Negative' is a control only where nothing else is, and nothing shows a demultiplexer's hand."""
        others = [label for label in self._labels if label.lower() != patterns.DEMULTIPLEXER_NEGATIVE]
        if self._demultiplexed or any(label.lower() in patterns.DEMULTIPLEXER_WORDS for label in others):
            return True
        return any(self._meaning_alone(label) in (Meaning(CONTROL), UNNAMED_CONTROL) for label in others)

    @cached_property
    def _single_targets(self) -> set[str]:
        return {self._meaning_alone(label).target for label in self._labels}

    @cached_property
    def _marks_singles(self) -> bool:
        return any(patterns.ONLY_WORD.search(label) for label in self._labels)

    def _is_double(self, target: str) -> bool:
        """Is a name such as JUN_PERK two targets? The column's other labels tell, where not both are measured."""
        symbols = {word for word in target.split("_") if patterns.SYMBOL_START.match(word)}
        if len(symbols) < 2:
            return False
        known_targets = [word for word in symbols if word in self._single_targets or self._genes.matches(word)]
        return self._marks_singles or len(known_targets) > 1

    def _meaning_alone(self, label: str) -> Meaning:
        """What the label says by itself."""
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
        if name not in self._meaning_of_guide:
            self._meaning_of_guide[name] = self._read_guide(name)
        return self._meaning_of_guide[name]

    def _read_guide(self, name: str) -> Meaning:
        """Try the readings of one guide's name, from the surest to the loosest."""
        prefix = next((prefix for prefix in self._prefixes if name.startswith(prefix)), "")
        unprefixed = name.removeprefix(prefix)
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
        embedded = embedded_gene(unprefixed, self._genes)
        if embedded is not None and (gene := self._gene(embedded.symbol, exactly=True)):
            return gene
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
