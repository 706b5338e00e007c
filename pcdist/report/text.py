"""A selection as a short table."""

from collections.abc import Sequence

from pcdist.errors import counted
from pcdist.report.escape import for_terminal
from pcdist.selection.result import Selection

_MOST_KEPT, _MOST_DROPPED = 200, 5


def table(header: Sequence[str], rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Indented lines. `align` has `<` or `>` for each column."""
    cells = [[for_terminal(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    specs = [f"{side}{width}" for side, width in zip(align, widths, strict=True)]
    return [("  " + "  ".join(map(format, row, specs))).rstrip() for row in cells]


def headline(result: Selection) -> str:
    """The answer in a sentence."""
    count = f"{len(result.indices):,} of {counted(result.p, 'column')}"
    verb = "stays" if len(result.indices) == 1 else "stay"
    setting = [f"alpha {result.alpha:g}", f"rule {result.rule}"]
    if result.population:
        setting[0] = "population"
    elif result.n is not None:
        setting.insert(0, counted(result.n, "row"))
    if result.covariates:
        setting.append(f"adjusted for {counted(len(result.covariates), 'covariate')}")
    opening = "" if result.complete else "Incomplete: at most "
    return f"{opening}{count} {verb} associated with {result.response} ({', '.join(setting)})."


def as_text(result: Selection) -> str:
    lines = [for_terminal(headline(result))]
    if result.indices and result.sizes:
        lines += ["", *_kept(result)]
    if result.found.witnesses:
        lines += ["", "Last to leave:", *_dropped(result)]
    if sizes := [f"{size:,}" for size in result.sizes]:
        shown = sizes if len(sizes) <= 12 else [*sizes[:8], "...", sizes[-1]]
        reached = f" (m_reach {result.m_reach})" if result.m_reach else ""
        tests = counted(result.tests, "test") if result.tests < 10**12 else _rounded(result.tests)
        lines += [
            "",
            f"Active set after each order: {' > '.join(shown)}{reached}.",
            f"Covered {tests} by visiting {counted(result.nodes, 'node')}.",
        ]
    return "\n".join(lines)


def _rounded(count: int) -> str:
    digits = str(count)  # It can be past the range of a float.
    return f"{digits[0]}.{digits[1]}e{len(digits) - 1} tests"


def _kept(result: Selection) -> list[str]:
    low, high = result.bracket()
    shown, rows = result.indices[:_MOST_KEPT], []
    for j in shown:
        exact, p = low[j] == high[j], result.p_value(low[j])
        statistic = f"{high[j]:.3f}" if exact else f"{low[j]:.3f} to {high[j]:.3f}"
        chance = "" if p is None else "< 1e-300" if p < 1e-300 else f"{'<= ' * (not exact)}{p:.2g}"
        rows.append([result.names[j], statistic, chance])
    lines = table(["column", "smallest z", "" if result.population else "p-value"], rows, "<>>")
    if len(shown) < len(result.indices):
        lines.append(f"  and {len(result.indices) - len(shown):,} more: see --json or --out")
    return lines


def _dropped(result: Selection) -> list[str]:
    found = result.found
    last = sorted(found.witnesses, key=lambda j: (-found.removed_at[j], j))[:_MOST_DROPPED]
    rows = []
    for j in last:
        members = [result.names[i] for i in found.witnesses[j]]
        witness = ", ".join(members[:6]) + (", ..." if len(members) > 6 else "")
        rows.append(
            [result.names[j], str(found.removed_at[j]), f"{found.statistic[j]:.3f}", witness]
        )
    return table(["column", "order", "z", "witness"], rows, "<>><")
