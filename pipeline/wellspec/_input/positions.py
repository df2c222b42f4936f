"""Where the genes are: from the input's `var`, or from the GTF, BED or table of `--gene-positions`."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._config.text_files import decoded
from wellspec._input.column_names import column_key
from wellspec._input.formats.delimited_text import find_encoding, read_frame
from wellspec._input.formats.detect import reading
from wellspec._input.gene_names import GeneLookup
from wellspec._input.labels import patterns
from wellspec._storage.retry import is_file
from wellspec.errors import InputError, listing
from wellspec_core.unstable import Array, Places

_HEADERS = {
    "chromosome": (
        "chr",
        "chrom",
        "#chrom",
        "chromosome",
        "chromosome_name",
        "chromosome/scaffold_name",
        "seqname",
        "seqnames",
    ),
    "start": ("start", "gene_start", "gene_start_(bp)", "start_position", "chromstart", "tss", "position"),
    "end": ("end", "gene_end", "gene_end_(bp)", "end_position", "chromend", "stop"),
    "strand": ("strand",),
}
_NAME_HEADERS = (
    "gene",
    "gene_name",
    "name",
    "symbol",
    "gene_symbol",
    "hgnc_symbol",
    "gene_id",
    "gene_stable_id",
    "ensembl_gene_id",
)
_FIELDS = ["name", *_HEADERS]
_GTF_FIELDS, _BED_FIELDS = 9, 4
_GTF_NAME = re.compile(r'(?:gene_name|gene_id|Name)[ =]"?([^";]+)')
_SEPARATOR = re.compile(r"\s*[\t ]\s*")


@dataclass(frozen=True)
class Positions:
    """`places` has the input's genes, and then the others that a file names."""

    places: Places
    other_genes: dict[str, int]
    known: int  # of the input's genes
    source: str

    def of_target(self, name: str, gene: int) -> int | None:
        """The row of a perturbation's gene. An enhancer has none, since the gene beside it is the finding."""
        if gene < 0 and any(map(patterns.ELEMENT_WORD.fullmatch, patterns.WORD.findall(name))):
            return None
        row = gene if gene >= 0 else self.other_genes.get(name)
        return None if row is None or self.places.chromosomes[row] < 0 else row


def _by_headers(table: pd.DataFrame) -> pd.DataFrame | None:
    by_key = {column_key(column): column for column in table}
    found = {}
    for field, headers in _HEADERS.items():
        if columns := [by_key[header] for header in headers if header in by_key]:
            found[field] = table[columns[0]].astype(object).to_numpy()
    if "chromosome" not in found or "start" not in found:
        return None
    return pd.DataFrame({"end": found["start"], "strand": ""} | found)


def _gtf_or_bed(path: Path, encoding: str | None) -> pd.DataFrame:
    """Empty if it is neither. A gene has a row for each of its names. Transcripts stand in if there are no genes."""
    rows: dict[str, list[list[str]]] = {"gene": [], "transcript": []}
    text, _ = decoded(path, find_encoding(path, encoding))
    with text:
        for line in text:
            fields = _SEPARATOR.split(line.strip(), _GTF_FIELDS - 1)
            if line.startswith("#") or len(fields) < _BED_FIELDS:
                continue
            if fields[1].isdigit() and fields[2].isdigit() and not fields[3].isdigit():
                chromosome, start, end, name, *rest = fields
                rows["gene"].append([name, chromosome, start, end, "".join(rest[1:2])])
            elif len(fields) == _GTF_FIELDS and fields[2] in rows:
                chromosome, _, kind, start, end, _, strand, _, attributes = fields
                rows[kind] += [[name, chromosome, start, end, strand] for name in _GTF_NAME.findall(attributes)]
    return pd.DataFrame(rows["gene"] or rows["transcript"], columns=_FIELDS, dtype=object)


def _read_file(path: Path, encoding: str | None) -> pd.DataFrame:
    if not is_file(path):
        raise InputError(f"--gene-positions {path} does not exist or is not a file.")
    if {".gtf", ".gff", ".gff3", ".bed"}.isdisjoint(suffix.lower() for suffix in path.suffixes):
        table = read_frame(path, encoding)
        places = _by_headers(table)
        names = [column for column in table if column_key(column) in _NAME_HEADERS]
        if places is not None and names:
            return pd.concat([places.assign(name=table[column].to_numpy()) for column in names])
    rows = _gtf_or_bed(path, encoding)
    if rows.empty:
        raise InputError(
            f"{path.name} is not a GTF or BED file of genes; as a table it needs the columns gene, chr and start, "
            "and a name that ends in .csv or .tsv."
        )
    return rows


def _numbers(column: pd.Series) -> Array:
    """A position has no decimals, so a mark before three digits only groups them."""
    digits = column.astype(str).str.replace(r"[,.'\s](?=\d{3}(?:[,.'\s]|$))", "", regex=True)
    return pd.to_numeric(digits, errors="coerce").to_numpy(float)


def _places(table: pd.DataFrame) -> Places:
    names = table["chromosome"].astype(str).str.lower().str.removeprefix("chr")
    start, end = _numbers(table["start"]), _numbers(table["end"])
    end = np.where(np.isnan(end), start, end)
    strands = table["strand"].astype(str).str.removesuffix(".0")
    first = np.where(strands.isin(["-", "-1"]), end, start)
    second = np.where(strands.isin(["+", "1"]), start, end)
    is_known = ~np.isnan(start) & ~names.isin(["", "nan", "na", "none"]).to_numpy()
    return Places(np.where(is_known, pd.factorize(names)[0], -1), np.nan_to_num(np.column_stack([first, second])))


def find_positions(var: pd.DataFrame, genes: GeneLookup, settings: Settings) -> Positions | None:
    """None if nothing gives them."""
    if settings.gene_positions is None:
        of_var = _by_headers(var)
        places = None if of_var is None else _places(of_var)
        if places is None or (places.chromosomes < 0).all():
            return None
        return Positions(places, {}, int((places.chromosomes >= 0).sum()), "the input's var")

    path = Path(settings.gene_positions).expanduser()
    with reading(path):
        table = _read_file(path, settings.encoding).drop_duplicates("name")
    row_of_gene = np.full(len(genes.names), -1)
    other_genes = {}
    for row, name in enumerate(table["name"]):
        if matches := genes.matches(name):
            row_of_gene[list(matches)] = row
        else:
            other_genes[name] = len(row_of_gene) + row
    in_file = _places(table)
    places = in_file[np.append(row_of_gene, np.arange(len(table)))]
    places.chromosomes[np.flatnonzero(row_of_gene < 0)] = -1
    known = int((places.chromosomes[: len(row_of_gene)] >= 0).sum())
    if not known:
        raise InputError(
            f"{path.name} places none of the input's genes: it names {listing(table['name'][:3])}, and the input "
            f"{listing(genes.names[:3])}; use the same names in both."
        )
    return Positions(places, other_genes, known, path.name)
