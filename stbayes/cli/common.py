"""The options and steps that the commands share."""

import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import stbayes as stb
from stbayes.cli.help import MODEL, OUTPUT, TOTALS, under
from stbayes.cli.inputs import file_and_part

if TYPE_CHECKING:
    from stbayes.cli.answers import Answers
    from stbayes.loading import Loaded

SAMPLERS = ("nuts", "laplace")
Fixed = Annotated[list[str] | None, under(MODEL, "Repeatable.", metavar="NAME=VALUE")]
Level = Annotated[float, under(TOTALS, "The coverage of the intervals.")]
Accept = Annotated[
    list[str] | None,
    under(TOTALS, "Only warn of what this check refused. Repeatable.", metavar="CHECK"),
]
Compare = Annotated[bool, under(TOTALS, "Put the design-based total alongside.", "--compare")]
Out = Annotated[Path | None, under(OUTPUT, "Write a report, tables and the result.", metavar="DIR")]
Title = Annotated[str | None, under(OUTPUT, "Of the report.")]
Summary = Annotated[bool, under(OUTPUT, "Also describe the fit.", "--summary")]
Json = Annotated[bool, under(OUTPUT, "Print the totals as JSON.", "--json")]


def fixed_values(settings: list[str] | None) -> dict[str, float]:
    values = {}
    for setting in settings or []:
        name, _, value = setting.partition("=")
        if (name := name.strip()) in values:
            raise stb.InputError(f"--fixed gives '{name}' more than once. Keep one value.")
        try:
            values[name] = float(value)
        except ValueError:
            raise stb.InputError(f"--fixed must read like nugget=2.5, not '{setting}'.") from None
    return values


@dataclass(frozen=True)
class Output:
    out: Path | None
    title: str | None
    summary: bool
    json: bool
    command: str | None
    inputs: Sequence[Path | None]

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(file_and_part(path)[0] for path in self.inputs if path))

    @property
    def shown_command(self) -> str | None:
        """As it would be typed beside the input files, with none of the user's folders."""
        if self.command is None:
            return None
        from stbayes.output.report.privacy import FOLDER

        words: list[str] = []
        for word in shlex.split(self.command):
            flag, sign, value = word.partition("=") if word.startswith("--") else ("", "", word)
            if value and (flag or "".join(words[-1:])) == "--out":
                is_bare = Path(value).name == value
                value = value if is_bare else FOLDER
            elif value and Path(value) in self.inputs:
                file, part = file_and_part(Path(value))
                value = file.name if part is None else f"{file.name}:{part}"
            words.append(flag + sign + value)
        return shlex.join(words)

    def check(self, has_composition: bool = False) -> None:
        if self.out is not None:
            from stbayes.output.files import check_folder
            from stbayes.output.ownership import COMPOSITION

            check_folder(self.out, [COMPOSITION] if has_composition else [], self.files)
        elif self.title is not None:
            raise stb.InputError("--title names a report. Give its folder too, as --out DIR.")

    def show(
        self, result: "Loaded", answers: "Answers", remarks: Sequence[str] = (), **report: Any
    ) -> None:
        from stbayes.output.text import bullets

        filed = answers
        if self.out is not None and (warning := answers.totals.attrs.get("warning")):
            from stbayes.output.report.privacy import Redaction

            # The JSON is filed with the report, and names files as that does.
            warning = Redaction({}, {}, self.files).paths(warning)
            filed = replace(answers, totals=answers.totals.assign_attrs(warning=warning))
        if self.summary:
            print(result.summary(), end="\n\n", file=sys.stderr if self.json else sys.stdout)
        print(filed.json() if self.json else answers.text(), flush=True)
        shown = {*result.model.notes, *result.raised}  # as warnings
        notes = [note for note in result.notes if note not in shown and not self.summary]
        if notes := [*remarks, *notes]:
            print(f"\nNotes\n{bullets(notes)}", file=sys.stderr)
        if self.out is not None:
            report |= {"title": self.title, "files": self.files, "command": self.shown_command}
            report |= {"compare": answers.design, "composition": answers.composition}
            print(f"\nReport: {result.report(self.out, answers.totals, **report)}", file=sys.stderr)
