"""Every plain call on hard populations, beside the design-based estimator where there is one.

Usage: defaults.py [WORD ...] [--surveys N] [--save FOLDER] [--write]

A word picks the cases whose file or name has it. --write puts the tables in docs/coverage.md.
"""

import argparse
import re
import warnings
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from populations import Answer, Case

import stbayes as stb

# By each table's first heading: its files, and its figures of the design-based estimator.
TABLES = {
    "population": (
        ("herds", "strata", "classes", "missed", "trawls", "censuses"),
        ("RMSE", "coverage", "width"),
    ),
    "photographs": (("photographs",), ("RMSE", "coverage", "score")),
}
PAGE = Path(__file__).parents[1] / "docs" / "coverage.md"
FIGURES = ("bias", "RMSE", "coverage", "width", "score")
PARTS = ("estimate", "lower", "upper")


def lines_of(answer: Answer) -> pd.DataFrame:
    columns = {name: np.ravel(answer.found[name]) for name in PARTS}
    if answer.design is not None:
        columns |= {f"design_{name}": np.ravel(answer.design[name]) for name in PARTS}
    if "own_level" in answer.found:
        columns["own_level"] = np.ravel(answer.found["own_level"])
    return pd.DataFrame(columns).assign(truth=answer.truth)


def simulate(case: Case, count: int, path: Path | None) -> pd.DataFrame:
    """A line for each answer, and one with none for each survey that was refused."""
    found = [pd.read_csv(path)] if path and path.exists() else []
    for seed in range(found[0]["survey"].max() + 1 if found else 0, count):
        try:
            answers = case.run(np.random.default_rng(seed))
            found += [lines_of(a).assign(survey=seed, question=q) for q, a in answers.items()]
        except stb.InputError:
            found.append(pd.DataFrame({"survey": [seed], "question": [None]}))
        if path and (seed % 10 == 9 or seed == count - 1):
            pd.concat(found).to_csv(path, index=False)
    return pd.concat(found).query("survey < @count")


def scores(lines: pd.DataFrame, prefix: str = "") -> dict[str, float]:
    """As shares of the mean truth. The interval score is that of Gneiting and Raftery (2007)."""
    truth, (estimate, lower, upper) = lines["truth"], (lines[prefix + name] for name in PARTS)
    missed = (lower - truth).clip(lower=0) + (truth - upper).clip(lower=0)
    size = abs(truth.mean())
    return {
        "bias": (estimate - truth).mean() / truth.mean(),
        "RMSE": ((estimate - truth) ** 2).mean() ** 0.5 / size,
        "coverage": (missed == 0).mean(),
        "width": (upper - lower).mean() / size,
        "score": (upper - lower + 20 * missed).mean() / size,
    }


def rows_of(case: Case, found: pd.DataFrame, design: tuple[str, ...]) -> Iterator[list[str]]:
    count, refused = found["survey"].nunique(), found["question"].isna().sum()
    start = [str(count), str(refused)]
    if refused == count:
        yield [case.name, "", *start, *[""] * (len(FIGURES) + len(design))]
    for number, (question, lines) in enumerate(found.groupby("question", sort=False)):
        has_design = "design_lower" in lines and lines["design_lower"].notna().any()
        ours, theirs = scores(lines), scores(lines, "design_") if has_design else {}
        shown = [f"{ours['bias']:+.3f}", *(f"{ours[name]:.3f}" for name in FIGURES[1:])]
        shown += [f"{theirs[name]:.3f}" if theirs else "" for name in design]
        yield ["" if number else case.name, question, *(["", ""] if number else start), *shown]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--surveys", type=int)
    parser.add_argument("--save", type=Path, help="an existing folder in which a run can resume")
    parser.add_argument("--write", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", stb.StbayesWarning)
    for heading, (files, design) in TABLES.items():
        tabulate(heading, files, design, given)


def tabulate(
    heading: str, files: tuple[str, ...], design: tuple[str, ...], given: argparse.Namespace
) -> None:
    header = [heading, "question", "surveys", "refused", *FIGURES]
    header += [f"design {name}" for name in design]
    table = []

    def show(cells: list[str]) -> None:
        table.append("| " + " | ".join(cells) + " |")
        print(table[-1], flush=True)

    show(header)
    show(["---"] * len(header))
    for file in files:
        for case in import_module(f"populations.{file}").CASES:
            if not given.words or any(word in f"{file} {case.name}" for word in given.words):
                path = given.save and given.save / f"{re.sub(r'[^a-z0-9]+', '-', case.name)}.csv"
                found = simulate(case, given.surveys or case.surveys, path)
                for cells in rows_of(case, found, design):
                    show(cells)
    if given.write:
        old = re.compile(rf"^\| {heading} \| question \|.*?\n\n", re.MULTILINE | re.DOTALL)
        PAGE.write_text(
            old.sub(lambda _: "\n".join(table) + "\n\n", PAGE.read_text("utf-8")), "utf-8"
        )


if __name__ == "__main__":
    main()
