"""`TermRecipe`: what a store with terms was asked for, and what its first batch has fixed."""

from dataclasses import dataclass, field

from pcdist.saved.summary.pairs import StoredPair


@dataclass(frozen=True)
class TermRecipe:
    auto: bool
    factors: bool
    curves: bool
    categorical: list[str]  # The columns whose numbers are labels.
    set_aside: dict[str, str]  # By name, why a column of the first batch is not in the store.
    knots: dict[str, list[float]] = field(default_factory=dict)
    straight: list[str] = field(default_factory=list)  # Numbers that had too few values for knots.
    # The others need format 6.
    ends: bool = False  # Whether curves follow the data's ends, and whole numbers may be codes.
    dates: dict[str, str] = field(default_factory=dict)  # As in `Dataset.dates`.
    families: dict[str, str] = field(default_factory=dict)  # By response, unless it is Gaussian.
    classes: dict[str, list[float]] = field(default_factory=dict)  # By response, its values.
    # By response, warnings of what --auto needed on the first batch, and a store lacks.
    doubts: dict[str, list[str]] = field(default_factory=dict)
    paired: bool = False  # Whether pairs were wanted, even if none was kept.
    pairs: list[StoredPair] = field(default_factory=list)
    pairs_with: list[str] = field(default_factory=list)  # The columns whose pairs those are.

    @property
    def flags(self) -> list[str]:
        """The flags that make this recipe, apart from --missing."""
        own = [f"--{key}" for key in ("factors", "curves", "dates") if getattr(self, key)]
        own += ["--pairs"] * bool(self.paired and not self.pairs_with)
        lists = {
            "categorical": self.categorical,
            "pairs-with": self.pairs_with,
            "family": [*dict.fromkeys(self.families.values())],
        }
        named = [f"--{key} {','.join(values)}" for key, values in lists.items() if values]
        return (["--auto"] if self.auto else own) + named
