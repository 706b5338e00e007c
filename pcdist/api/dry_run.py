"""`select --dry-run`: opens the data, and says what the run would do with it."""

from typing import Any

from pcdist.errors import PcdistError, counted
from pcdist.execution.budget import format_size
from pcdist.passes.preview import preview
from pcdist.passes.reader import Reader
from pcdist.passes.rows import Rows
from pcdist.selection.call import Call
from pcdist.selection.opening import open_supply
from pcdist.sumstats.options import SummaryKeywords
from pcdist.support.escape import for_terminal

_HEADINGS = ("pass", "columns", "tasks", "memory a task", "values", "fetched", "requests")


def dry_run(data: Any, y: Any = None, **options: Any) -> dict[str, Any]:
    """Return the plan of `select` with these arguments, as `--json` prints it."""
    call = Call.of(data, y, **options)
    if call.reading.keys() & SummaryKeywords.__annotations__.keys():
        raise PcdistError("--dry-run plans the passes over rows, and summary statistics have none.")
    with call.started() as executor:
        supply = open_supply(call.data, call.y, call.reading, executor)
        if not isinstance(supply, Reader):
            raise PcdistError("--dry-run plans the passes over rows, and this store holds moments.")
        dataset = supply.data
        found = preview(supply.runner, Rows.of(dataset, "drop", None), call.search.alpha)
        return {
            "data": dataset.label,
            "n": dataset.x.shape[0],
            "p": dataset.x.shape[1],
            "slots": executor.slots,
            "memory_limit": executor.budget.limit,
            **found,
            "warnings": list(dict.fromkeys(supply.runner.warnings)),
        }


def describe(facts: dict[str, Any]) -> str:
    """Word a plan for the terminal."""
    table = [_HEADINGS]
    for each in facts["passes"]:
        remote = (format_size(each["fetched_bytes"]), f"{each['requests']:,}")
        table.append(
            (
                each["name"] + " *" * (not each["certain"]),
                f"{each['columns']:,}",
                f"{each['tasks']:,}",
                format_size(each["task_bytes"]),
                format_size(each["value_bytes"]),
                *(remote if each["requests"] else ("-", "-")),
            )
        )
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    shape = f"{counted(facts['n'], 'row')} and {counted(facts['p'], 'column')}"
    lines = [f"{for_terminal(facts['data'])} has {shape}. The plan is {facts['plan']}.", ""]
    for name, *cells in table:
        lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    if not all(each["certain"] for each in facts["passes"]):
        lines.append("* An estimate. Of the survivors it counts only those that pass by chance.")
    scratch = format_size(facts["scratch_bytes"]) if facts["scratch_bytes"] else "none"
    return "\n".join(
        [
            *lines,
            "",
            f"Memory: {format_size(facts['memory_limit'])} for each process. The moments take "
            f"{format_size(facts['held_bytes'])}, and up to {counted(facts['slots'], 'task')} can "
            "run at once.",
            f"Scratch: {scratch}.",
            "Missing values, refining, robust tests, factors and families can add passes.",
        ]
    )
