"""The user's gene sets, from a GMT file, which give names to modules, responses and programs."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import scipy

from wellspec._config.settings import Settings
from wellspec._config.text_files import decoded
from wellspec._input.formats.delimited_text import find_encoding
from wellspec._input.formats.detect import reading
from wellspec._storage.retry import is_file
from wellspec.errors import InputError

_LEVEL = 0.01  # over all the sets
_LEAST_SHARED = 2
_FIRST_GENE = 2  # after the set's name and its description


@dataclass(frozen=True)
class GeneSets:
    """Each set's genes, in capitals."""

    sets: dict[str, set[str]]

    def best_for(self, genes: Collection[str], among: Collection[str]) -> str | None:
        """The set that holds most clearly more of the genes than chance would, if any does (hypergeometric test)."""
        chosen, universe = ({name.upper() for name in names} for names in (genes, among))
        best, least_p = None, _LEVEL / max(len(self.sets), 1)
        for name, members in self.sets.items():
            if (shared := len(members & chosen)) >= _LEAST_SHARED:
                p_value = scipy.stats.hypergeom.sf(shared - 1, len(universe), len(members & universe), len(chosen))
                if p_value < least_p:
                    best, least_p = name, p_value
        return best


def read_gene_sets(settings: Settings) -> GeneSets:
    """None of them, if no file is given."""
    if settings.gene_sets is None:
        return GeneSets({})
    path = Path(settings.gene_sets).expanduser()
    if not is_file(path):
        raise InputError(f"--gene-sets {path} does not exist or is not a file.")
    sets: dict[str, set[str]] = {}
    with reading(path), decoded(path, find_encoding(path, settings.encoding))[0] as text:
        for line in text:
            fields = [field.strip().strip('"') for field in line.split("\t")]
            # Enrichr puts a weight after a comma.
            if genes := {re.sub(",.*", "", field).upper() for field in fields[_FIRST_GENE:] if field}:
                sets.setdefault(fields[0], set()).update(genes)
    if not sets:
        raise InputError(
            f"{path.name} holds no gene set; each line needs a name, a description and genes, between tabs."
        )
    return GeneSets(sets)
