"""What a release promised its users: its signatures, and that its files and pickles open.

A release wrote each file in formats/, so none is ever written again. A later release adds its own:
`python -m tests.test_public_api` prints the signatures.
"""

import inspect
import json
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import typer.main

import stbayes as stb
from stbayes.cli import app

FORMATS = Path(__file__).parent / "formats"
# Users get these from a model and never call their constructors.
RESULTS = {
    "SpaceTimeFit": "1-counts.nc",
    "SpaceTimePosterior": "1-posterior.nc",
    "IntensityFit": "1-plots.nc",
    "IntensityPosterior": "1-plot-posterior.nc",
}


def parameters(function):
    """As they are written in a `def`, without annotations."""
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return split(str(inspect.Signature(bare))[1:-1])


def split(text):
    """At each comma that is not inside a default."""
    return re.findall(r"(?! )(?:'[^']*'|\([^)]*\)|\[[^]]*\]|\{[^}]*\}|[^,])+", text)


def instances():
    """Some attributes exist only on an instance."""
    layout = stb.SpaceTimeLayout(pd.DataFrame({"x": [0, 1, 3], "y": [0, 2, 1]}), x="x", y="y")
    with jax.enable_x64():
        normal = stb.SpaceTimeNormal(layout, {"space_var": 1.0, "space_range": 1.0, "nugget": 1.0})
    results = [stb.load(FORMATS / file) for file in RESULTS.values()]
    return [layout, normal, *results, *(result.model for result in results)]


def members(kind, instance):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("stbayes")]
    names = {name for each in (*ours, instance) for name in getattr(each, "__dict__", ())}
    for name in sorted(names):
        if name == "__len__" or not name.startswith("_"):
            method = isinstance(inspect.getattr_static(kind, name, None), classmethod) or (
                inspect.isfunction(getattr(kind, name, None))
            )
            yield name, parameters(getattr(instance, name)) if method else None


def library():
    examples = {type(each): each for each in instances()}
    for module in (stb, stb.datasets, stb.priors):
        for short in module.__all__:
            thing = getattr(module, short)
            name = f"{module.__name__}.{short}".removeprefix("stbayes.")
            error = inspect.isclass(thing) and issubclass(thing, Exception)
            called = callable(thing) and not error and name not in RESULTS
            yield name, parameters(thing) if called else None
            if error:
                for base in thing.__mro__:
                    if base.__module__ == "builtins" and base not in Exception.__mro__:
                        yield f"{name} is a {base.__name__}", None
            elif inspect.isclass(thing):
                for member, taken in members(thing, examples.get(thing, thing)):
                    yield f"{name}.{member}", taken


def command_line(name, command):
    """Arguments as positional parameters, and each spelling of a flag as a keyword-only one."""
    arguments, flags = [], []
    for each in command.params:
        default = "" if each.required else f"={each.default!r}"
        if each.param_type_name == "argument":
            arguments.append(each.name.upper() + default)
        else:
            values = "" if each.is_flag else " VALUE" * each.nargs + "..." * each.multiple
            flags += [flag + values + default for flag in each.opts]
            flags += [f"{flag} undoes {each.opts[0]}{default}" for flag in each.secondary_opts]
    yield name, [*arguments, "*", *flags]
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from command_line(f"{name} {word}", subcommand)


def public():
    """Each name with its parameters, or with None if it is not something to call."""
    return dict([*library(), *command_line("$ stbayes", typer.main.get_command(app))])


def write(names):
    return "\n".join(
        name if taken is None else f"{name}({', '.join(taken)})" for name, taken in names.items()
    )


def read(text):
    lines = (line.partition("(") for line in text.splitlines())
    return {name: split(rest[:-1]) if bracket else None for name, bracket, rest in lines}


def keeps(before, now):
    """Whether `now` is `before`, but for optional parameters and the order of keyword-only ones."""
    if before is None or now is None:
        return before == now
    ordered = next((n for n, each in enumerate(before) if each.startswith("*")), len(before))
    if ordered < len(before) and re.match(r"\*\w", before[ordered]):
        ordered += 1  # A new parameter ahead of *args would take one of them.
    added = [each for each in now if each not in before]
    return (
        now[:ordered] == before[:ordered]
        and set(before) <= set(now)
        and all("=" in each or each.startswith("*") for each in added)
    )


def broken(released, current):
    return [
        f"{write({name: before})} is now "
        + (write({name: current[name]}) if name in current else "gone")
        for name, before in released.items()
        if name not in current or not keeps(before, current[name])
    ]


# The changelog gives the step for each.
NEW_DEFAULTS = {
    "overdispersion='trimmed'": "overdispersion='model'",
    "--overdispersion VALUE='trimmed'": "--overdispersion VALUE='model'",
    "overlap='keep'": "overlap='share'",
    "--overlap VALUE='keep'": "--overlap VALUE='share'",
}


def promised(names):
    """Those that the manual shows. The last paragraph of api.md lists the working parts."""
    listed = (FORMATS.parents[1] / "docs" / "api.md").read_text("utf-8")
    working = re.findall(r"`(\w+)`", listed.partition("is a working part")[2])
    return {name: taken for name, taken in names.items() if name.rpartition(".")[2] not in working}


def test_released_signatures_are_kept():
    current = public()
    files = sorted(FORMATS.glob("*-signatures.txt"))
    texts = [file.read_text("utf-8") for file in files]
    for old, new in NEW_DEFAULTS.items():
        texts = [text.replace(old, new) for text in texts]
    changes = [line for text in texts for line in broken(promised(read(text)), current)]
    assert files and not changes, "\n".join(changes)


@pytest.mark.parametrize(
    ("now", "kept"),
    [
        ("f(a, b=(1, 2), *, c=3, d=4)\ng(x)", True),
        ("f(a, b=(1, 2), e=5, *, c=3, d=4)", True),
        ("f(a, b=(1, 2), *, c=3, e=5, d=4, **more)", True),
        ("g(a, b=(1, 2), *, c=3, d=4)", False),
        ("f", False),
        ("f(a, b=(1, 2), *, c=3)", False),
        ("f(z, b=(1, 2), *, c=3, d=4)", False),
        ("f(a, b=(1, 3), *, c=3, d=4)", False),
        ("f(a, b=(1, 2), *, d=4, c=3)", True),
        ("f(a, e=5, b=(1, 2), *, c=3, d=4)", False),
        ("f(a, *, b=(1, 2), c=3, d=4)", False),
        ("f(a, b=(1, 2), /, *, c=3, d=4)", False),
        ("f(a, b=(1, 2), *, c=3, d=4, e)", False),
    ],
)
def test_only_additions_pass_the_comparison(now, kept):
    assert (not broken(read("f(a, b=(1, 2), *, c=3, d=4)"), read(now))) == kept


RECORDED = json.loads((FORMATS / "1-results.json").read_text("utf-8"))


@pytest.mark.long
@pytest.mark.parametrize("file", RECORDED)
def test_released_results_keep_opening(file):
    path, expected = FORMATS / file, RECORDED[file]
    result = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else stb.load(path)
    assert type(result) is getattr(stb, expected["class"])
    totals = result.total()
    # Draws may change with the random number generators of later libraries.
    tolerance = 0.1 * np.max(expected["se"]) if expected["drawn"] else 1e-6
    for variable in ("estimate", "se"):
        np.testing.assert_allclose(totals[variable], expected[variable], rtol=0, atol=tolerance)


if __name__ == "__main__":
    print(write(public()))
