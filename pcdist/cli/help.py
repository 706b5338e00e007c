"""Lists a command's flags in sections, with the common ones first."""

from typing import Any

import click

_COMMON = ("response", "auto", "refine", "adjust", "ignore", "y", "out", "as_json")


class Flag(click.Option):
    """An option that knows its section of the help."""

    def __init__(self, *args: Any, section: str | None = None, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.section = section


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        flags = [each for each in options if not each.hidden]
        common = [each for name in _COMMON for each in flags if each.name == name]
        sections = {"Common options": common, "Other options": []}
        for each in flags:
            if each not in common:
                sections.setdefault(getattr(each, "section", None) or "Other options", []).append(
                    each
                )
        for title, members in sections.items():
            if members:
                with formatter.section(title):
                    formatter.write_dl([each.get_help_record(ctx) or ("", "") for each in members])
