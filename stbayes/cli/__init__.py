"""The command line, a thin layer on the public API."""

import atexit
import gc
import os
import shlex
import sys
import warnings
from typing import Annotated

import typer

import stbayes as stb
from stbayes import caches
from stbayes.cli import area_total, demo, study, total
from stbayes.cli.help import Grouped
from stbayes.cli.options import with_flags
from stbayes.errors import IdleOptionWarning, explaining_memory

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo.demo)
app.command(cls=Grouped)(total.total)
app.command(cls=Grouped)(area_total.area_total)
app.command()(study.study)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"stbayes {stb.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Estimate how many there are in a whole region, from surveys of part of it."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _take_over_the_process() -> None:
    # The collector would take a sixth of a short run to scan the imports, so it starts late.
    gc.set_threshold(1_000_000)
    gc.callbacks.append(lambda *_: gc.set_threshold(100_000))
    atexit.register(gc.freeze)
    os.environ.update(caches.compilation_settings())
    # A damaged entry is only compiled again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        _take_over_the_process()
    if hasattr(sys.stdout, "reconfigure"):
        # A console that cannot show "±" or a site's name should not cost the user the result.
        sys.stdout.reconfigure(errors="replace")
    command = shlex.join(["stbayes", *(sys.argv[1:] if arguments is None else arguments)])
    with warnings.catch_warnings():
        warnings.simplefilter("always", stb.StbayesWarning)
        warnings.simplefilter("error", IdleOptionWarning)
        # NumPy's warnings of arithmetic mean nothing to a user, and the totals are checked instead.
        # GDAL's, which are of the same class, are about the user's files.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="(?!pyogrio)")
        warnings.showwarning = _show_warning
        try:
            explaining_memory()(app)(arguments, prog_name="stbayes", obj=command)
        except stb.InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        except IdleOptionWarning as idle:
            print(f"Error: {with_flags(str(idle))} Leave it out.", file=sys.stderr)
            sys.exit(2)


def run() -> None:
    """The `stbayes` program. After a success it skips Python's slow dismantling of JAX."""
    has_succeeded = False

    @atexit.register  # The first to be registered runs last.
    def leave() -> None:
        if has_succeeded:
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(0)

    try:
        main()
    except SystemExit as ending:
        has_succeeded = not ending.code and sys.argv[1:2] != ["study"]
        raise
