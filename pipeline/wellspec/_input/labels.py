"""What a perturbation label means: a control, one target, several, or no call."""

import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple

import pandas as pd

from wellspec._input.source import column_key

#: A cell's role is the index of the measured gene knocked down in it, or one of these.
CONTROL, UNMEASURED, MULTIPLE, NO_CALL = -1, -2, -3, -4

_ALIAS_COLUMNS = (
    "gene_name", "gene_names", "gene_symbol", "gene_symbols", "symbol", "feature_name", "gene", "name",
    "gene_id", "gene_ids", "ensembl_id", "ensembl", "ensembl_gene_id", "feature_id", "id",
)  # fmt: skip
_CONTROL_PHRASE = re.compile(
    r"(sg)?(non.?target|(?<![a-z])no.?(target|site)|neg(ative)?.?(control|ctrl|ctl)|scrambl|safe.?(harbou?r|target))"
    r"[a-z]*\d*",
    re.IGNORECASE,
)
# What may stand beside a control phrase without naming a second target.
_FILLER = re.compile(r"((g|sg|grna|sgrna|guide|human|mouse|cells?|[a-z]|[acgt]{15,})?[-.#]?\d*[-.]?)", re.IGNORECASE)
_CONTROL_WHOLE = re.compile(
    r"((sg|g|grna|sgrna|guide)[-_ .]?)?"
    r"(nt|ntc|nc|neg|negative|controls?|ctrl|ctl|scr|safe|aavs1|intergenic|unperturbed|observational)"
    r"([-_ .]?(control|ctrl))?([-_ .#]?(g|sg|grna|sgrna|guide)?[-_ .]?\d*)([-_.]\d+)*"
)
_NO_CALL = {
    "",
    "none",
    "nan",
    "na",
    "n/a",
    "null",
    "<na>",
    "*",
    "-",
    "unassigned",
    "unknown",
    "no_call",
    "no_guide",
    "excluded",
}
_MULTIPLE = {"multiple", "multi", "multiplet", "doublet", "ambiguous", "multiple_guides"}
# Only endings known to name a guide are dropped: GATA1_enhancer and GATA1-AS1 are not knockdowns of GATA1.
_GUIDE_ENDING = re.compile(
    r"(([-_. :](sgrna|grna|guide|sg)|(?-i:sgRNA|gRNA|(?<=[A-Z\d])sg))[-_]?\d+"
    r"|[-_. :]g\d+|[-_. ](kd|ko|tss\d*|crispri|sgrna|grna|p1p2|p1|p2|ens[a-z]*[gt][\d.,enst]+)"
    r"|_[-+]_\d+(\.\d+)?|_(?-i:p[A-Z]{2,3})\d+|[-_][acgt]{15,})$",
    re.IGNORECASE,
)
_BARE_ENDING = re.compile(r"([-_. :#]\d+|[-_][A-Za-z]|(?<=[A-Z\d])g\d+)$")
_SEVERAL_GUIDES = re.compile(r"\s*(?:[|;]|__)\s*|\s*,(?!ENST)\s*")
_ONE_CONSTRUCT = re.compile(r"\s*(?:(?<!_)\+|\+(?!_))\s*")


class Meaning(NamedTuple):
    """A role, and the target's name where there is one."""

    role: int
    target: str = ""


class GeneLookup:
    """Finds a measured gene by its name, by a symbol or id in `var`, or by either in another case."""

    def __init__(self, var: pd.DataFrame, names: Sequence[str]) -> None:
        self.names = names
        others = [var[column] for column in var if column_key(column) in _ALIAS_COLUMNS]
        self.aliases = [{str(a).strip() for a in row if not pd.isna(a)} for row in zip(var.index, *others, strict=True)]
        self._exact: dict[str, set[int]] = {}
        self._loose: dict[str, set[int]] = {}
        for index, aliases in enumerate(self.aliases):
            for alias in aliases:
                self._exact.setdefault(alias, set()).add(index)
                self._loose.setdefault(self._loosened(alias), set()).add(index)
        self._unique = {name: index for index, name in enumerate(names)}
        repeated = set(var.index[var.index.duplicated()])
        self._exact |= {
            name: {index} for name, index in self._unique.items() if name not in repeated and name in self._exact
        }

    @staticmethod
    def _loosened(name: str) -> str:
        return re.sub(r"^(ens[a-z]*g\d+)\.\d+$", r"\1", name.lower())

    def matches(self, name: str, *, exactly: bool = False) -> set[int]:
        """The genes that the name could mean."""
        return self._exact.get(name) or (set() if exactly else self._loose.get(self._loosened(name), set()))

    def named(self, name: str) -> set[int]:
        """As `matches`, for a name that the user typed, which may be one that wellspec made unique."""
        return {self._unique[name]} if name in self._unique else self.matches(name)


def _library_prefix(labels: Iterable[str], genes: GeneLookup) -> str:
    """What every guide's name starts with, such as 'CROPseq_dCas9_DS_'."""
    guides = {part for label in labels for part in _SEVERAL_GUIDES.split(label) if "_" in part}
    guides = {guide for guide in guides if column_key(guide) not in _NO_CALL | _MULTIPLE}
    targeting = [guide for guide in guides if _beside_control(guide) is None]
    columns = zip(*(guide.split("_")[:-1] for guide in targeting), strict=False)
    shared = [tokens[0] for tokens in takewhile(lambda tokens: len(set(tokens)) == 1, columns)]
    prefix = "".join(f"{token}_" for token in shared)
    # What follows must name targets: in TP53_1 and TP53_2, the shared part is the target itself.
    names_follow = any(re.match(r"[A-Z][A-Za-z\d]", guide[len(prefix) :]) for guide in targeting)
    # Nor is it a library's name if it could be a gene in every pair, or says that the targets are enhancers.
    says_more = any(map(genes.matches, shared)) or re.fullmatch(r"[A-Z\d-]+_", prefix) or "enh" in prefix.lower()
    return prefix if len(targeting) > 1 and names_follow and not says_more else ""


def _beside_control(name: str) -> str | None:
    """What else a control guide's name holds: "" for a plain control, or the guide it is paired with; else None."""
    if _CONTROL_WHOLE.fullmatch(name.lower()):
        return ""
    if not _CONTROL_PHRASE.search(name):
        return None
    tokens = (token.strip("-.()[]") for token in re.split(r"[_&/:\s]+", _CONTROL_PHRASE.sub("_", name)))
    return "_".join(t for t in tokens if not (_FILLER.fullmatch(t) or _CONTROL_WHOLE.fullmatch(t.lower())))


class LabelReader:
    """Reads one column's labels. If `controls` are named, nothing else is a control."""

    def __init__(self, labels: Iterable[str], genes: GeneLookup, controls: Sequence[str] | None) -> None:
        self._genes, self._prefix = genes, _library_prefix(labels, genes)
        self._controls = None if controls is None else {control.strip().lower() for control in controls}

    def _gene(self, name: str, *, exactly: bool = False) -> Meaning | None:
        if not (found := self._genes.matches(name, exactly=exactly)):
            return None
        # A symbol that two genes share cannot say which was knocked down.
        return Meaning(min(found), self._genes.names[min(found)]) if len(found) == 1 else Meaning(UNMEASURED, name)

    def _is_named_control(self, name: str) -> bool:
        return self._controls is not None and name.lower() in self._controls

    def _guide(self, name: str) -> Meaning:
        stems = [name, name.removeprefix(self._prefix)]
        while shorter := _GUIDE_ENDING.sub("", stems[-1]):
            if shorter == stems[-1]:
                break
            stems.append(shorter)
        stems.append(_BARE_ENDING.sub("", stems[-1]) or stems[-1])
        stems += [_GUIDE_ENDING.sub("", stems[-1]) or stems[-1]]
        target = stems[-1]
        stems += [re.sub(r"^((sgRNA|gRNA|guide|sg)[-_]?|\d+_)", "", stem) for stem in stems]
        if any(map(self._is_named_control, stems)):
            return Meaning(CONTROL)
        if exact := self._gene(name, exactly=True):
            return exact
        tokens = [self._gene(token, exactly=True) for token in stems[1].split("_") if not token.isdigit()]
        named = {token for token in tokens if token is not None}
        if len(named) > 1:
            return Meaning(MULTIPLE)
        beside = [rest for stem in stems[1:] if (rest := _beside_control(stem)) is not None]
        if beside and beside[0] and "" not in beside:
            return self._guide(min(beside, key=len))
        if beside:
            return Meaning(CONTROL) if self._controls is None else Meaning(UNMEASURED, "control guide")
        for exactly in True, False:
            for stem in stems:
                if gene := self._gene(stem, exactly=exactly):
                    return gene
        return next(iter(named)) if len(set(tokens)) == 1 and named else Meaning(UNMEASURED, target)

    def _construct(self, name: str) -> Meaning:
        """GENE+ctrl is a knockdown of GENE."""
        if exact := self._gene(name, exactly=True):
            return Meaning(CONTROL) if self._is_named_control(name) else exact
        parts = {self._guide(part) for part in _ONE_CONSTRUCT.split(name) if part}
        targets = parts - {Meaning(CONTROL), Meaning(UNMEASURED, "control guide")}
        return Meaning(MULTIPLE) if len(targets) > 1 else min(targets or parts or [Meaning(NO_CALL)])

    def meaning(self, label: str) -> Meaning:
        """An exact gene name always wins, unless it was named as the control."""
        label = label.strip()
        if self._is_named_control(label):
            return Meaning(CONTROL)
        if exact := self._gene(label, exactly=True):
            return exact
        calls = [
            call for call in _SEVERAL_GUIDES.split(label) if call not in _NO_CALL and column_key(call) not in _NO_CALL
        ]
        if column_key(label) in _MULTIPLE:
            return Meaning(MULTIPLE)
        meanings = {self._construct(call) for call in calls}
        return Meaning(MULTIPLE) if len(meanings) > 1 else meanings.pop() if meanings else Meaning(NO_CALL)
