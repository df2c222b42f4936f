"""What a perturbation label means: a control, one target, several, or no call."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from wellspec._config.splitting import split_outside_brackets
from wellspec._input.column_names import column_key
from wellspec._input.gene_names import GeneLookup
from wellspec._input.labels import patterns
from wellspec._input.labels.dates import gene_of_date, symbols_of_date
from wellspec._input.labels.libraries import embedded_gene, find_gene, library_prefixes, listed_guides, without_words
from wellspec._input.labels.stems import numbered_targets, stems_of

# A cell's role is the index of the measured gene knocked down in it, or one of these.
CONTROL = -1
UNMEASURED = -2
MULTIPLE = -3
NO_CALL = -4
#: The role of a cell that takes no part, whatever its label.
DROPPED = -5


class Meaning(NamedTuple):
    """A role, and the target's name where there is one. Several targets have `parts`, if they can be told apart."""

    role: int
    target: str = ""
    parts: tuple["Meaning", ...] = ()

    @property
    def is_target(self) -> bool:
        return self.role >= 0 or (self.role == UNMEASURED and self != UNNAMED_CONTROL)

    @property
    def is_pair(self) -> bool:
        return len(self.parts) == 2 and all(part.is_target for part in self.parts)

    @property
    def pair_name(self) -> str:
        return "+".join(sorted(part.target for part in self.parts))


#: A guide that looks like a control, where the user named other controls.
UNNAMED_CONTROL = Meaning(UNMEASURED, "control guide")


def together(meanings: Iterable[Meaning]) -> Meaning:
    """Of a cell that has all of these."""
    parts = {part for meaning in meanings for part in meaning.parts or [meaning]} - {Meaning(NO_CALL)}
    if Meaning(MULTIPLE) in parts:
        return Meaning(MULTIPLE)
    if len(parts) > 1:
        return Meaning(MULTIPLE, parts=tuple(sorted(parts)))
    return parts.pop() if parts else Meaning(NO_CALL)


def on_one_vector(meanings: Sequence[Meaning]) -> Meaning:
    """There a control guide only fills a place: GENE+ctrl is a knockdown of GENE."""
    targets = [meaning for meaning in meanings if meaning.is_target or meaning.role == MULTIPLE]
    if not targets and UNNAMED_CONTROL in meanings:
        return UNNAMED_CONTROL
    return together(targets or meanings)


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


def _without_beginning(name: str) -> str:
    return patterns.GUIDE_BEGINNING.sub("", name)


def _is_no_call(call: str) -> bool:
    return call in patterns.NO_CALL_WORDS or column_key(call) in patterns.NO_CALL_WORDS


class LabelReader:
    """Reads one column's labels. If `controls` are named, nothing else is a control.

    A label lists a cell's constructs (`A+ctrl|B_1`), and a construct lists its guides (`A+ctrl`). Unless the column is
    known to hold guides, its labels must show that they are; otherwise they are targets, and are taken as they are.
    """

    def __init__(
        self,
        labels: Iterable[str],
        genes: GeneLookup,
        controls: Sequence[str] | None,
        *,
        demultiplexed: bool = False,
        are_guides: bool = True,
        guide_targets: dict[str, str] | None = None,
        library_words: frozenset[str] = frozenset(),
    ) -> None:
        self._labels = [label.strip() for label in labels]
        self._genes = genes
        self._demultiplexed = demultiplexed
        self._guide_targets = guide_targets or {}
        self._library_words = library_words
        self._meaning_of_guide: dict[str, Meaning] = {}
        self._controls: set[str] | None = None
        if controls is not None:
            self._controls = {control.strip().lower() for control in controls}

        self._lists_by_commas = self._has_comma_list()
        labels_of_guide = Counter(guide for label in self._labels for guide in set(self._guides_in(label)))
        #: Every distinct guide, the controls too.
        self.guides = sorted(labels_of_guide)
        targeting = [without_words(guide, library_words) for guide in self.guides if _beside_control(guide) is None]
        self._has_only_vehicles = len(targeting) == len(self.guides)
        targeting = [guide for guide in targeting if _beside_control(guide) is None]

        self._takes_names_whole = bool(guide_targets) or not (are_guides or self._look_like_guides(targeting))
        self._prefixes: list[str] = []
        self._numbered: set[str] = set()
        if not self._takes_names_whole:
            self._prefixes = library_prefixes(targeting, [stems_of(guide).unnumbered for guide in targeting], genes)
            self._numbered = self._numbered_targets(targeting, labels_of_guide, are_guides)

    def _has_comma_list(self) -> bool:
        """Commas list guides if some label is made of names that are known by themselves. In 2,4-DNP they do not."""
        alone = set(self._labels)

        def is_known(name: str) -> bool:
            if name in alone or name in self._guide_targets or _beside_control(name) is not None:
                return True
            return find_gene(name, self._genes) is not None or patterns.GUIDE_NUMBER.search(name) is not None

        lists = (split_outside_brackets(patterns.COMMA, label) for label in self._labels if "," in label)
        return any(len(names) > 1 and all(map(is_known, names)) for names in lists)

    def _calls_in(self, label: str) -> list[str]:
        calls = split_outside_brackets(patterns.GUIDE_SEPARATOR, label)
        if self._lists_by_commas:
            calls = [name for call in calls for name in split_outside_brackets(patterns.COMMA, call)]
        return [call for call in calls if not _is_no_call(call)]

    def _guides_in(self, label: str) -> list[str]:
        if column_key(label) in patterns.MULTIPLE_WORDS:
            return []
        calls = self._calls_in(label)
        return [guide for call in calls for guide in split_outside_brackets(patterns.CONSTRUCT_SEPARATOR, call)]

    def _look_like_guides(self, names: list[str]) -> bool:
        """Are more targets named with something around them than just as they are?"""
        plain, surrounded = set(), set()
        for name in names:
            stem = stems_of(name).unnumbered
            if self._genes.matches(name):
                plain.add(name)
            elif self._genes.matches(stem) or patterns.GUIDE_NUMBER.search(name):
                surrounded.add(stem)
            elif place := find_gene(name, self._genes):
                surrounded.add(name[slice(*place)])
        return len(surrounded) > len(plain) or bool(self._library_words)

    def _numbered_targets(self, targeting: list[str], labels_of_guide: Counter[str], are_guides: bool) -> set[str]:
        def is_gene(name: str) -> bool:
            return bool(self._genes.matches(name) or self._genes.matches(_without_beginning(name)))

        stems = [stems_of(self._unprefixed(guide)) for guide in targeting]
        numbered = numbered_targets(stems, is_gene, are_guides=are_guides)
        # Guides that are only ever found together, as on one vector, are one perturbation under any reading.
        guides_of_stem = Counter(each.unnumbered for each in stems)
        for label in self._labels:
            in_label = Counter(
                stems_of(call).unnumbered for call in self._calls_in(label) if labels_of_guide[call] == 1
            )
            numbered |= {stem for stem, count in in_label.items() if 1 < count == guides_of_stem[stem]}
        return numbered

    def _unprefixed(self, name: str) -> str:
        return name.removeprefix(next((prefix for prefix in self._prefixes if name.startswith(prefix)), ""))

    def meaning(self, label: str) -> Meaning:
        """An exact gene name always wins, unless it was named as the control."""
        label = label.strip()
        meaning = self._meaning_alone(label)
        if meaning.role == UNMEASURED and not self._guide_targets and self._is_double(meaning.target):
            return self._joined_targets(meaning.target)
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

    def _joined_targets(self, name: str) -> Meaning:
        """Of GATA1_MYC. A word that is neither a symbol nor a number leaves it open what the targets are."""
        words = [
            word for word in name.split("_") if not patterns.FILLER_WORD.fullmatch(word) or self._genes.matches(word)
        ]
        if not all(patterns.SYMBOL_START.match(word) or self._genes.matches(word) for word in words):
            return Meaning(MULTIPLE)
        return on_one_vector([self._guide(word) for word in words])

    def _meaning_alone(self, label: str) -> Meaning:
        """What the label says by itself."""
        if self._is_named_control(label):
            return Meaning(CONTROL)
        if column_key(label) in patterns.MULTIPLE_WORDS and not self._genes.matches(label, exactly=True):
            return Meaning(MULTIPLE)
        if self._is_one_name(label):
            return self._guide(label)
        return together(map(self._construct, self._calls_in(label)))

    def _is_one_name(self, text: str) -> bool:
        return text in self._guide_targets or bool(self._genes.matches(text, exactly=True))

    def _construct(self, name: str) -> Meaning:
        if self._is_one_name(name):
            return self._guide(name)
        if self._guide_targets and (guides := listed_guides(name, self._guide_targets)):
            return together(map(self._guide, guides))
        guides = split_outside_brackets(patterns.CONSTRUCT_SEPARATOR, name)
        return on_one_vector([self._guide(guide) for guide in guides if not _is_no_call(guide)])

    def _guide(self, name: str) -> Meaning:
        if name not in self._meaning_of_guide:
            is_control = self._is_named_control(name)
            target = self._guide_targets.get(name, name)
            self._meaning_of_guide[name] = Meaning(CONTROL) if is_control else self._read_guide(target)
        return self._meaning_of_guide[name]

    def _read_guide(self, whole_name: str) -> Meaning:
        """Try the readings of one guide's name, from the surest to the loosest."""
        name = without_words(whole_name, self._library_words)
        unprefixed = self._unprefixed(name)
        stems = stems_of(unprefixed)
        short_forms = stems.shortened + [_without_beginning(form) for form in (name, *stems.shortened)]
        all_forms = [name, *short_forms]

        if self._is_named_control(whole_name):
            return Meaning(CONTROL)
        if gene := self._gene(whole_name, exactly=True):
            return gene
        if any(self._is_named_control(form) for form in all_forms):
            return Meaning(CONTROL)
        if symbols_of_date(name):
            dated = gene_of_date(name, self._genes)
            return Meaning(UNMEASURED, name) if dated is None else Meaning(dated, self._genes.names[dated])

        words = [word for word in unprefixed.split("_") if not word.isdigit()]
        word_meanings = {self._gene(word, exactly=True) for word in words}
        genes_in_name = [gene for gene in word_meanings if gene is not None]
        if len(genes_in_name) > 1:
            return self._joined_targets(stems.certain)

        if self._is_vehicle(name):
            return Meaning(CONTROL)
        if control := self._guide_with_control(short_forms):
            return control
        if self._takes_names_whole:
            return self._gene(name, exactly=False) or Meaning(UNMEASURED, name)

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
        return Meaning(UNMEASURED, stems.unnumbered if stems.unnumbered in self._numbered else stems.certain)

    def _is_vehicle(self, name: str) -> bool:
        """Beside non-targeting guides, a vehicle is one more treatment."""
        vehicle = patterns.VEHICLE.fullmatch(name)
        if vehicle is None:
            return False
        return self._has_only_vehicles if self._controls is None else self._is_named_control(vehicle[1])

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
        """The option lists its names by commas, so a name that has some arrives in pieces."""
        if self._controls is None:
            return False
        pieces = patterns.COMMA.split(name.lower())
        return name.lower() in self._controls or self._controls.issuperset(pieces)
