"""Find the gene within a guide's name, among the words that a library puts around it."""

import re
from collections import defaultdict
from typing import NamedTuple

from wellspec._input.gene_names import GeneLookup
from wellspec._input.labels import patterns

#: A symbol may itself hold separators, as NKX2-1 and HLA-DRB1-AS1 do.
_MOST_WORDS_IN_SYMBOL = 3


class EmbeddedGene(NamedTuple):
    """A measured gene's name, and all that stands before it in a guide's name."""

    prefix: str
    symbol: str


def _could_be_symbol(word: str, known_symbol: str) -> bool:
    """Is the word written as this organism's genes are: TP53, Trp53 or tp53?"""
    if patterns.CAPITALS_OF_SYMBOL.search(word):
        return True
    word = patterns.GUIDE_BEGINNING.sub("", word)
    if known_symbol.islower():
        return word.islower()
    is_mouse_symbol = known_symbol[1:].islower() and not patterns.OPEN_READING_FRAME.fullmatch(known_symbol)
    return is_mouse_symbol and word[:1].isupper()


def _describes_guide(word: str) -> bool:
    """Is the word known to describe the library or the guide, and so to leave the target as it is?"""
    if patterns.ELEMENT_WORD.fullmatch(word):
        return False
    return bool(patterns.LIBRARY_WORD.fullmatch(word) or patterns.FILLER_WORD.fullmatch(word))


def _could_name_library(word: str, known_symbol: str) -> bool:
    """A library may be called anything that is not a second gene, or an element near the first."""
    if _describes_guide(word):
        return True
    return not patterns.ELEMENT_WORD.fullmatch(word) and not _could_be_symbol(word, known_symbol)


def find_gene(name: str, genes: GeneLookup) -> tuple[int, int] | None:
    """Where the longest name of a measured gene stands among the words, whatever surrounds it."""
    words = list(patterns.WORD.finditer(name))
    for length in range(_MOST_WORDS_IN_SYMBOL, 0, -1):
        for first, last in zip(words, words[length - 1 :], strict=False):
            symbol = patterns.GUIDE_BEGINNING.sub("", name[first.start() : last.end()])
            if not symbol.isdigit() and genes.matches(symbol, exactly=True):
                return first.start(), last.end()
    return None


def embedded_gene(name: str, genes: GeneLookup) -> EmbeddedGene | None:
    """The one measured gene in the name. None if an unknown word after it may qualify it, as in GATA1_mutant."""
    place = find_gene(name, genes)
    if place is None:
        return None
    start, stop = place
    symbol = patterns.GUIDE_BEGINNING.sub("", name[start:stop])
    is_prefixed = all(_could_name_library(word, symbol) for word in patterns.WORD.findall(name[:start]))
    is_unqualified = all(map(_describes_guide, patterns.WORD.findall(name[stop:])))
    return EmbeddedGene(name[:start], symbol) if is_prefixed and is_unqualified else None


def _find_control(name: str) -> tuple[int, int] | None:
    if phrase := patterns.CONTROL_PHRASE.search(name):
        return phrase.span()
    words = patterns.WORD.finditer(name)
    return next((word.span() for word in words if patterns.CONTROL_NAME.fullmatch(word[0].lower())), None)


def library_words(guides: list[str], genes: GeneLookup, *, are_guides: bool) -> frozenset[str]:
    """The words that stand beside several genes or controls, and so say nothing of the target. Numbers do not count.

    A word that could be a second target, or a treatment in a column of targets, must stand in all of its genes' labels.
    What these words reveal is only a guess, until the genes are seen to move.
    """
    spellings: dict[str, set[str]] = defaultdict(set)
    beside: dict[str, set[str]] = defaultdict(set)  # the genes, and "" for a control
    always_beside: dict[str, set[str]] = {}  # each gene's words that are in all its guides
    for guide in guides:
        of_gene = find_gene(guide, genes)
        start, stop = of_gene or _find_control(guide) or (0, len(guide))
        target = guide[start:stop] if of_gene else ""
        kinds = set()
        for word in patterns.WORD.findall(f"{guide[:start]} {guide[stop:]}"):
            is_numbering = word.isdigit() or len(word) == 1
            if not (is_numbering or genes.matches(word, exactly=True) or _find_control(word)):
                kind = re.sub(r"\d+", "0", word)
                kinds.add(kind)
                spellings[kind].add(word)
                beside[kind].add(target)
        if of_gene:
            always_beside[target] = always_beside.get(target, kinds) & kinds

    words: set[str] = set()
    for kind, targets in beside.items():
        measured = sorted(targets - {""})
        if len(targets) < 2 or any(map(patterns.ELEMENT_WORD.fullmatch, spellings[kind])):
            continue
        is_in_all = all(kind in always_beside[gene] for gene in measured)
        if any(_could_be_symbol(word, measured[0]) and not _describes_guide(word) for word in spellings[kind]):
            is_safe = is_in_all and len(measured) > 1 and ("" in targets or len(measured) == len(always_beside))
        else:
            is_safe = is_in_all or are_guides
        if is_safe:
            words |= spellings[kind]
    return frozenset(words)


def without_words(name: str, words: frozenset[str]) -> str:
    """Each goes with the separator before it. So does a number that is then left at the start."""
    if not words:
        return name
    kept = re.sub(rf"[-_.&/:#\s]*({patterns.WORD.pattern})", lambda found: "" if found[1] in words else found[0], name)
    return re.sub(r"^([-_.&/:#\s]|\d+[-_.])+", "", kept) or name


def _shared_first_words(guides: list[str]) -> list[str]:
    """The words that all the guides start with, leaving each at least one."""
    leading_words = [guide.split("_")[:-1] for guide in guides]
    shared = []
    for words in zip(*leading_words, strict=False):
        if len(set(words)) > 1:
            break
        shared.append(words[0])
    return shared


def _shared_prefix(guides: list[str], genes: GeneLookup) -> str:
    """What every guide's name starts with, such as 'CROPseq_dCas9_DS_'."""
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


def library_prefixes(guides: list[str], stems: list[str], genes: GeneLookup) -> list[str]:
    """The prefixes of the libraries that the guides come from, the longest first. `stems` lack their endings.

    Once a measured gene has shown a prefix, it can be taken off the library's controls and unmeasured targets too.
    """
    shared = _shared_prefix([guide for guide in guides if "_" in guide], genes)
    prefixes = {shared}
    for guide in {*guides, *stems}:
        embedded = embedded_gene(guide, genes)
        # A serial number belongs to one guide, and not to a library.
        if embedded is not None and not embedded.prefix[:1].isdigit():
            prefixes.add(embedded.prefix)
    return sorted(prefixes - {""}, key=len, reverse=True)


def listed_guides(label: str, known: dict[str, str]) -> list[str]:
    """The known guides that the label joins by underscores, which their own names may hold too; else none."""
    words = label.split("_")
    guides = []
    while words:
        length = next((length for length in range(len(words), 0, -1) if "_".join(words[:length]) in known), 0)
        if not length:
            return []
        guides.append("_".join(words[:length]))
        words = words[length:]
    return guides
