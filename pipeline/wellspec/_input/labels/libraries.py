"""Find the gene within a guide's name, among the words that a library puts around it."""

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


def embedded_gene(name: str, genes: GeneLookup) -> EmbeddedGene | None:
    """The one measured gene in the name. None if an unknown word after it may qualify it, as in GATA1_mutant."""
    words = list(patterns.WORD.finditer(name))
    for length in range(_MOST_WORDS_IN_SYMBOL, 0, -1):
        for first in range(len(words) - length + 1):
            start = words[first].start()
            symbol = patterns.GUIDE_BEGINNING.sub("", name[start : words[first + length - 1].end()])
            if symbol.isdigit() or not genes.matches(symbol, exactly=True):
                continue
            is_prefixed = all(_could_name_library(word.group(), symbol) for word in words[:first])
            is_unqualified = all(_describes_guide(word.group()) for word in words[first + length :])
            if is_prefixed and is_unqualified:
                return EmbeddedGene(name[:start], symbol)
            return None
    return None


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
