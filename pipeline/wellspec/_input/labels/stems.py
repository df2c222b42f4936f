"""A guide's name without its endings, and the evidence that a last number or letter only counts the guides."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from wellspec._input.labels import patterns

_MISSING_GUIDES = 1  # a target may have this many more guides than the others show, since some have no cells


class Stems(NamedTuple):
    """Ever shorter forms of a guide's name, any of which could be its target."""

    shortened: list[str]  # in the order in which to try them
    certain: str  # without the endings that only a guide has
    number: str  # a bare ending of that, as in _2 or -A; it may also belong to the target, as in NKX2-1
    unnumbered: str

    @property
    def has_ending(self) -> bool:
        return self.certain != self.shortened[0]


def stems_of(name: str) -> Stems:
    """Take the endings off a guide's name, one by one."""
    forms = [name]
    while (shorter := patterns.GUIDE_ENDING.sub("", forms[-1])) not in ("", forms[-1]):
        forms.append(shorter)
    certain = forms[-1]
    bare = patterns.BARE_ENDING.sub("", certain) or certain
    # A bare number can hide one more ending, as in GATA1_KD_2.
    unnumbered = patterns.GUIDE_ENDING.sub("", bare) or bare
    return Stems([*forms, bare, unnumbered], certain, certain.removeprefix(bare), unnumbered)


def _shape(stems: Stems) -> tuple[bool, str]:
    """The same for _1 and _12, and for -A and -B, but not for -1 and -1_g2."""
    return stems.has_ending, re.sub(r"[A-Za-z]$", "a", re.sub(r"\d+", "0", stems.number))


def _counts_from_one(numbers: set[str]) -> bool:
    if "" in numbers:
        return False
    places = []
    for number in numbers:
        digits = re.sub(r"\D", "", number)
        places.append(int(digits) if digits else ord(number[-1].lower()) - ord("a") + 1)
    return max(places) <= len(places) + _MISSING_GUIDES


def numbered_targets(guides: Iterable[Stems], is_gene: Callable[[str], bool], *, are_guides: bool) -> set[str]:
    """The unmeasured targets whose guides differ by a bare ending.

    TP53_1 and TP53_2 are one target if the measured genes' guides are numbered in just that way. With no measured gene,
    the column must be named for guides, and have several targets whose guides all count from one.
    """
    of_measured: dict[str, list[Stems]] = defaultdict(list)
    of_others: dict[str, list[Stems]] = defaultdict(list)
    for stems in guides:
        if is_gene(stems.certain):
            of_measured[stems.certain].append(stems._replace(number=""))
        elif is_gene(stems.unnumbered):
            of_measured[stems.unnumbered].append(stems)
        else:
            of_others[stems.unnumbered].append(stems)

    if not of_measured:
        all_count = all(_counts_from_one({stems.number for stems in own}) for own in of_others.values())
        several = sum(len(own) > 1 for own in of_others.values()) > 1
        # With an ending such as _g1 as well, the bare number is the target's.
        all_bare = not any(stems.has_ending for own in of_others.values() for stems in own)
        return set(of_others) if are_guides and all_count and several and all_bare else set()

    known = [stems for own in of_measured.values() for stems in own]
    if any(not stems.has_ending and not stems.number for stems in known):
        return set()
    shapes = set(map(_shape, known))
    longest = max(len(stems.number) for stems in known)
    most_guides = max(map(len, of_measured.values())) + _MISSING_GUIDES
    numbered = set()
    for target, own in of_others.items():
        if len(own) <= most_guides and all(_shape(stems) in shapes and len(stems.number) <= longest for stems in own):
            numbered.add(target)
    return numbered
