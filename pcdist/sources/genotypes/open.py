"""Opens sets of PLINK's files, one for each chromosome, as one table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.limits import FEW_LABELS, require_columns
from pcdist.sources.base.table import Kind, Remark, Request, Table
from pcdist.sources.base.variants import Variants
from pcdist.sources.genotypes.files import open_calls
from pcdist.sources.genotypes.lists import FileSet, file_sets, read_samples, read_variants
from pcdist.sources.genotypes.narrowing import narrow
from pcdist.sources.genotypes.source import GenotypeSource
from pcdist.sources.options import ReadOptions
from pcdist.sources.wrappers.conventions import with_cases
from pcdist.sources.wrappers.masking import is_among
from pcdist.storage.location import Location

_NO_PHENOTYPES = ("FID", "IID", "SID", "PAT", "MAT", "SEX")
_ABSENT = frozenset({"NA", "na", "Na", "nan", "NaN", "NAN", "NONE", "-9"})
_SAMPLED = 2**24  # Calls that are looked at to say how many are missing.


def open_plink(members: Sequence[Location], label: str, request: Request) -> Table:
    sets = file_sets(members)
    samples = read_samples(sets[0].samples)
    n, files, names, parts = len(samples["IID"]), [], list[str](), []
    for each in sets:
        if each is not sets[0]:
            _require_same_samples(samples, sets[0], each)
        ids, variants = read_variants(each.variants)
        require_columns(len(names) + len(ids), label, request.executor.budget)
        several = {text: text.count(",") + 2 for text in set(variants.allele) if "," in text}
        alleles = [several.get(text, 2) for text in variants.allele] if several else 2
        files.append(open_calls(each, n, np.broadcast_to(alleles, len(ids))))
        names += ids
        parts.append(variants)
    source = GenotypeSource(
        files,
        [len(part.position) for part in parts],
        n,
        [file for each in sets for file in (each.calls, each.variants, each.samples)],
        filled=request.options.missing != "error",
    )
    variants = Variants.joined(parts)
    if "." in names:
        placed = variants.names()
        names = [placed[j] if name == "." else name for j, name in enumerate(names)]
    table = Table(
        source,
        names,
        label,
        locate=lambda row: f"sample {samples['IID'][row]}",
        identifiers=lambda: {name: samples[name] for name in ("FID", "IID") if name in samples},
        beside=_fields(samples, sets[0].samples.label, request.options),
        noun="sample field or variant",
    )
    table.variants = variants.named(table.names, 2)
    if "y" not in table.beside:
        table.no_response = (
            f"{sets[0].samples.label} holds no single phenotype. Give a file of phenotypes with "
            "--y, or name the response with --response."
        )
    table, columns = narrow(table, request, lambda at: source.tally(at)[0] / 2)
    if source.filled:
        table.warnings += _about_missing(source, columns, label)
    return table


def _require_same_samples(samples: dict[str, list[str]], first: FileSet, later: FileSet) -> None:
    theirs = read_samples(later.samples)
    if any(
        theirs[name] != samples[name] for name in theirs.keys() & samples.keys() & {"FID", "IID"}
    ):
        raise PcdistError(
            f"{later.samples.label} does not list the samples of {first.samples.label}, in their "
            "order. Sets that are read together need the same: see plink2 --keep and --indiv-sort."
        )


def _about_missing(source: GenotypeSource, columns: np.ndarray, label: str) -> list[str]:
    """Say that missing calls are filled. A large file is judged by some of its variants."""
    n = source.shape[0]
    count = len(columns) if len(columns) * n <= _SAMPLED else min(len(columns), 256)
    sampled = columns[np.linspace(0, len(columns) - 1, count).astype(np.int64)]
    missing = int(source.tally(sampled)[1].sum())
    if count < len(columns):
        share = f"{100 * missing / (count * n):.2g}% are" if missing else "none is"
        return [
            f"A missing call of {label} takes its variant's mean. In a sample of {count:,} "
            f"variants, {share} missing."
        ]
    return (
        [f"{label} has {counted(missing, 'missing call')}. Each takes its variant's mean."]
        if missing
        else []
    )


def _fields(
    samples: dict[str, list[str]], label: str, options: ReadOptions
) -> dict[str, Callable[[], Table]]:
    """Offer the columns of the sample file. If it has one phenotype, that is also `y`."""
    phenotypes = [
        name
        for name, texts in samples.items()
        if name not in _NO_PHENOTYPES and not set(texts) <= _ABSENT | {"0"}
    ]
    fields: dict[str, Callable[[], Table]] = {
        name: partial(_field, name, samples[name], label, options)
        for name in samples
        if name in phenotypes or name in ("FID", "SEX")
    }
    return {"y": fields[phenotypes[0]], **fields} if len(phenotypes) == 1 else fields


def _field(name: str, texts: list[str], label: str, options: ReadOptions) -> Table:
    """Read one column of the sample file, by PLINK's conventions."""
    absent, codes = (_ABSENT | set(options.na)) - set(options.not_na), options.missing_numbers([-9])
    if name == "SEX":
        texts = [{"M": "1", "F": "2"}.get(text.upper(), text) for text in texts]
    table = Table(ArraySource(np.empty((len(texts), 0))), [name], label)
    try:
        values = np.array([np.nan if text in absent else float(text) for text in texts])
    except ValueError:
        values = None
    if values is None or name == "FID":
        labels = sorted(set(texts) - absent)
        places = {text: code for code, text in enumerate(labels)}
        values = np.array([places.get(text, np.nan) for text in texts], np.float64)
        few = len(labels) <= FEW_LABELS
        table.remarks[0] = Remark(Kind.LABELS, tuple(labels)) if few else Remark(Kind.IDS)
        table.identifiers = lambda: {name: texts}
    else:
        values[is_among(values, codes)] = np.nan
        if name == "SEX":
            values[values == 0] = np.nan
    table = replace(table, source=ArraySource(values[:, None]))
    return table if name == "SEX" else with_cases(table, [name], options)
