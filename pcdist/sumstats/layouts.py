"""The headings that association programs write, and the role of the column under each.

Headings are compared in lower case, without a leading `#`, and with `_` for `-`, `.` and spaces.
In a list of headings the preferred one is first, and a final `*` stands for any ending.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pcdist.errors import PcdistError, not_found

# `allele` is the effect allele. `variant` is text of the form chromosome:position:other:allele.
TEXT_ROLES = ("id", "variant", "chromosome", "allele", "other", "minor_allele", "test")
NUMBER_ROLES = (
    "position", "z", "beta", "odds_ratio", "se", "p", "log10p", "n", "cases", "controls",
    "frequency", "other_frequency", "minor_frequency",
)  # fmt: skip


@dataclass(frozen=True)
class ProgramLayout:
    """One program's headings. A table has the layout if it has every heading of some mark."""

    name: str
    marks: tuple[str, ...]
    roles: Mapping[str, str]

    def fits(self, keys: Sequence[str]) -> bool:
        return any(all(_among(word, keys) for word in mark.split()) for mark in self.marks)


# These headings mean the same wherever they stand. They cover GWAS-SSF, COJO, fastGWA and plink2.
COMMON = {
    "id": "rsid snp id rs_id rsids snpid markerid variant_id variant markername marker name",
    "chromosome": "chr chrom chromosome",
    "position": "pos bp base_pair_location position genpos",  # BOLT-LMM's GENPOS is in morgans.
    "allele": "effect_allele ea effectallele tested_allele coded_allele",
    "other": "other_allele nea non_effect_allele noneffect_allele otherallele omitted",
    "minor_allele": "minor_allele",
    "test": "test",
    "z": "z t_stat z_stat zscore z_score",
    "beta": "beta b logor log_or log_odds",
    "odds_ratio": "or odds_ratio hazard_ratio",
    "se": "se standard_error log(or)_se stderr sebeta",
    "p": "p pval p_value pvalue",
    "log10p": "log10p log10_p neg_log10_p neg_log_10_p_value mlogp mlog10p",
    "n": "n obs_ct n_total totalsamplesize",
    "cases": "n_case n_cases",
    "controls": "n_ctrl n_control n_controls",
    "frequency": "af1 a1freq a1_freq freq effect_allele_frequency eaf frq",
}
# Programs disagree about these. Each entry says where its meanings are documented.
PROGRAMS = (
    # METAL's own .info file: Effect and Freq1 are for allele 1, and Weight is typically N.
    ProgramLayout(
        "METAL",
        tuple(
            f"allele1 allele2 {more}" for more in ("markername", "freq1", "stderr", "zscore weight")
        ),
        {
            "allele": "allele1",
            "beta": "effect",
            "n": "weight",
            "frequency": "freq1",
            "log10p": "log(p)",
        },
    ),
    # SAIGE's manual, step 2: results are for Allele2. Its Tstat is a score, and no z.
    ProgramLayout(
        "SAIGE",
        ("allele2 af_allele2", "allele2 ac_allele2"),
        {"allele": "allele2", "frequency": "af_allele2"},
    ),
    # BOLT-LMM's output fields: ALLELE1 is the effect allele, and BETA and SE are those of the
    # infinitesimal model. regenie uses the same headings.
    ProgramLayout(
        "BOLT-LMM or regenie", ("allele1 allele0",), {"allele": "allele1", "p": "p_bolt_lmm_inf"}
    ),
    # FinnGen's data description: alt is the effect allele. Early releases call its frequency maf.
    ProgramLayout("FinnGen", ("ref alt sebeta",), {"allele": "alt", "frequency": "af_alt maf"}),
    # The README of the Neale lab's round 2: variant is chr:pos:ref:alt, and alt has the effect.
    ProgramLayout(
        "the Neale lab",
        ("variant n_complete_samples",),
        {"variant": "variant", "z": "tstat", "n": "n_complete_samples"},
    ),
    # The header lines of the PGC's files: effects and frequencies are of A1. In the older daner
    # files, the headings FRQ_A_cases and FRQ_U_controls end with the numbers of people.
    ProgramLayout(
        "the PGC",
        ("a1 frq_u_*", "a1 fcon", "a1 ncas ncon"),
        {"allele": "a1", "frequency": "fcon frq_u_*", "cases": "ncas nca", "controls": "ncon nco"},
    ),
    # The GWAS-VCF specification: ALT is always the effect allele. OpenGWAS writes SS for NS.
    ProgramLayout(
        "GWAS-VCF",
        ("ref alt es", "ref alt ez"),
        {"allele": "alt", "beta": "es", "z": "ez", "log10p": "lp", "n": "ss ns", "frequency": "af"},
    ),
)
# These count only where nothing above has filled the role.
CUSTOMS = (
    ProgramLayout("", ("a1",), {"allele": "a1"}),
    ProgramLayout("", ("ref alt",), {"allele": "alt", "frequency": "af_alt alt_freq alt_af"}),
    ProgramLayout("", ("",), {"minor_frequency": "maf minor_af", "n": "nmiss"}),
)
# MungeSumstats' vignette: it starts with these headings, A1 is the reference allele, and the effect
# is of A2. Its LDSC format and other programs have the same headings, with the effect of A1.
MUNGED = ("SNP", "CHR", "BP", "A1", "A2")
# Where no column is known to hold the other allele, it is the one of a pair that has no effect.
PAIRS = (
    "a1 a2", "a1 a0", "allele1 allele2", "allele1 allele0", "ref alt", "effect_allele other_allele",
    "ea nea",
)  # fmt: skip
_EVERY = (COMMON, *(layout.roles for layout in (*PROGRAMS, *CUSTOMS)))
_TEXT_KEYS = frozenset(
    " ".join([*PAIRS, *(roles.get(role, "") for roles in _EVERY for role in TEXT_ROLES)]).split()
)


@dataclass(frozen=True)
class Headings:
    """What the headings of one table mean."""

    roles: dict[str, str]
    program: str  # Whose layout it is; "" if the headings are the common ones.
    pair: tuple[str, ...]  # Two columns that hold the effect allele and the other, in any order.
    assumed_alt: bool  # Whether ALT is the effect allele only for want of another.
    maybe_munged: bool  # Whether A1 is assumed, in a table that MungeSumstats could have written.
    people: int | None  # The sample size, where the headings state it.


def key_of(heading: str) -> str:
    """Spell a heading as the layouts do.

    >>> key_of("#P-value")
    'p_value'
    """
    return re.sub(r"[-.\s]", "_", heading.strip().lstrip("#").lower())


def holds_text(given: Mapping[str, str]) -> Callable[[str], bool]:
    """Make the test for the headings whose columns are read as text. `given` is `--column`."""
    for role in given:
        if role not in (*TEXT_ROLES, *NUMBER_ROLES):
            raise not_found("role", role, (*TEXT_ROLES, *NUMBER_ROLES), "--column")
    keys = _TEXT_KEYS - {key_of(given[role]) for role in given.keys() & NUMBER_ROLES}
    keys |= {key_of(given[role]) for role in given.keys() & TEXT_ROLES}
    return lambda heading: key_of(heading) in keys


def columns_of(
    headings: Sequence[str], given: Mapping[str, str], filled: Callable[[str], bool], label: str
) -> Headings:
    """Give the columns their roles. `given` overrules the layouts, and empty columns get none.

    >>> headings = ["MarkerName", "Allele1", "Allele2", "Zscore"]
    >>> columns_of(headings, {}, bool, "the table").roles
    {'id': 'MarkerName', 'z': 'Zscore', 'allele': 'Allele1'}
    """
    by_key = {key_of(heading): heading for heading in reversed(headings)}
    keys, roles = list(by_key), dict[str, str]()
    for role, heading in given.items():
        if heading and heading not in headings and key_of(heading) not in by_key:
            raise not_found("column", heading, headings, label)
        roles[role] = heading if not heading or heading in headings else by_key[key_of(heading)]
    if len(set(named := list(filter(None, roles.values())))) < len(named) - ("variant" in given):
        raise PcdistError("--column gives one heading two roles. Give each its own.")
    for rivals in (("frequency", "other_frequency", "minor_frequency"), ("p", "log10p")):
        if any(given.get(role) for role in rivals):
            roles = dict.fromkeys(rivals, "") | roles
    if given.get("beta") or given.get("odds_ratio"):  # A known heading may be of another model.
        roles = dict.fromkeys(("z", "beta", "odds_ratio"), "") | roles
    if given.get("variant"):
        roles.setdefault("allele", "")

    def fill(spellings: Mapping[str, str]) -> None:
        for role in [role for role in spellings if role not in roles]:
            fitting = (
                by_key[key] for word in spellings[role].split() for key in _among(word, keys)
            )
            free = (h for h in fitting if role == "variant" or h not in roles.values())
            if heading := next(filter(filled, free), None):
                roles[role] = heading

    fill(COMMON)
    programs = [layout for layout in PROGRAMS if layout.fits(keys)]
    if len({layout.roles.get("allele") for layout in programs} - {None}) > 1:
        roles.setdefault("allele", "")  # The marks of two programs prove nothing.
    for layout in programs:
        fill(layout.roles)
    settled = "allele" in roles
    for layout in CUSTOMS:
        fill(layout.roles if layout.fits(keys) else {})
    roles = {role: heading for role, heading in roles.items() if heading}
    effect = key_of(roles.get("allele", ""))
    pairs = [pair.split() for pair in PAIRS if set(pair.split()) <= set(keys)]
    pair = min(pairs, key=lambda pair: effect not in pair, default=[])
    counts = [int(match[1]) for key in keys if (match := re.fullmatch(r"frq_[au]_(\d{1,9})", key))]
    return Headings(
        roles,
        programs[0].name if len(programs) == 1 else "",
        tuple(by_key[key] for key in pair),
        not settled and effect == "alt",
        not settled and tuple(headings[:5]) == MUNGED,
        sum(counts) if len(counts) == 2 else None,
    )


def _among(word: str, keys: Sequence[str]) -> list[str]:
    return [key for key in keys if key == word or (word[-1] == "*" and key.startswith(word[:-1]))]
