"""A command whose --help lists its options under headings."""

from typing import Any

from typer import Option
from typer.core import TyperCommand

MODEL, TOTALS, DETECTION = "The model", "Totals", "Detection"
POINTS, FILES, OUTPUT = "Surveys of points", "Reading files", "Output"
_ORDER = ("Arguments", "The survey", TOTALS, DETECTION, OUTPUT, MODEL, POINTS, FILES)


def under(heading: str, help: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, rich_help_panel=heading)


class Grouped(TyperCommand):
    """Typer draws headings only with Rich, which is slow to import."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _ORDER}
        for each in self.get_params(ctx):
            usual = _ORDER[each.param_type_name == "option"]
            heading = OUTPUT if each.name == "help" else getattr(each, "rich_help_panel", None)
            if record := each.get_help_record(ctx):
                sections[heading or usual].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
