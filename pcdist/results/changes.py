"""What the functions of the store return, and how it reads as text."""

from dataclasses import asdict, dataclass, field
from typing import Any

from pcdist.errors import counted, listing
from pcdist.support.escape import for_terminal


@dataclass(frozen=True)
class Change:
    """What `stats`, `update`, `merge` or `withdraw` did."""

    added: int  # Rows that were added, dropped ones included. Negative after `withdraw`.
    n: int  # The rows that a selection now uses, for the response that has most.
    batches: list[str]  # The names of the batches that were added or withdrawn.
    waiting: int = 0  # Rows that were left out because they do not look written yet.
    warnings: list[str] = field(default_factory=list)
    message: str = ""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        return for_terminal(self.message)


@dataclass(frozen=True)
class Step:
    """What `watch` found: a batch and the selection after it, or an error."""

    source: str | None  # None for the store as it stood when the watch began.
    response: str | None = None
    added: int = 0
    n: int | None = None
    selected: list[str] | None = None
    entered: list[str] = field(default_factory=list)
    left: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        head = "At the start" if self.source is None else self.source
        said = [f"added {counted(self.added, 'row')}"] * bool(self.added)
        said += [f"n = {self.n:,}"] * (self.n is not None)
        if self.selected is None:
            return for_terminal(f"{head}: {', '.join([*said, 'no selection'])}.")
        moves = [
            f"{verb}: {listing(names, len(names))}."
            for verb, names in (("Entered", self.entered), ("Left", self.left))
            if names
        ]
        if self.source is None:
            moves = [f"Selected: {listing(self.selected, len(self.selected))}."] * bool(
                self.selected
            )
        said.append(f"{len(self.selected):,} selected for {self.response}")
        quiet = "" if self.source is None else " No change."
        return for_terminal(f"{head}: {', '.join(said)}.{''.join(f' {m}' for m in moves) or quiet}")


def describe(facts: dict[str, Any], label: str) -> str:
    """`info` as text."""
    live = [batch for batch in facts["batches"] if not batch["withdrawn"]]
    tracked = "all" if facts["tracked"] == facts["p"] else f"{facts['tracked']:,}"
    rows = [
        ("Rows", f"{facts['n']:,} in use, of {facts['rows']:,} counted"),
        ("Columns", f"{facts['p']:,}, with cross-products for {tracked}"),
        ("Response", listing(facts["responses"])),
        ("Covariates", listing(facts["covariates"]) or "none"),
        ("Missing", facts["missing"]),
        *[("Set aside", f"{100 * (facts.get('holdout') or 0):g}% of the rows")]
        * bool(facts.get("holdout")),
        *([("Terms", _terms(facts["terms"]))] if facts["terms"] else []),
        ("Batches", f"{len(live):,}, {'each kept' if facts['keep_batches'] else 'as one total'}"),
    ]
    lines = [f"{label}: statistics store of format {facts['format']}, all checksums match", ""]
    lines += [f"{name:<11} {value}" for name, value in rows]
    shown = facts["batches"][-20:]
    if shown:
        width = max(len(batch["name"]) for batch in shown)
        lines += ["", f"{'batch':>6}  {'name':<{max(width, 4)}}  {'rows':>11}  added"]
        if earlier := len(facts["batches"]) - len(shown):
            lines.append(f"{'...':>6}  {earlier:,} earlier; --json lists all")
        lines += [
            f"{batch['number']:>6}  {batch['name']:<{max(width, 4)}}  {batch['rows']:>11,}  "
            f"{batch['added']}{'  withdrawn' * batch['withdrawn']}"
            for batch in shown
        ]
    return "\n".join(map(for_terminal, lines))


def _terms(terms: dict[str, Any]) -> str:
    labels = f"{counted(len(terms['labels']), 'column')} of labels"
    return f"{terms['flags']}: {labels}, and {len(terms['knots']):,} with knots for a curve"
