"""What all plots share."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes

from stbayes.errors import InputError

# Okabe and Ito's colours, with a marker and a dash each so that colour is never the only cue.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00")
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
COLOUR_MAP = "cividis"
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray


def axes_for(
    given: Panels | None, count: int = 1, size: tuple[float, float] = (7.5, 4.2)
) -> np.ndarray:
    """The user's axes, or new ones in rows of at most two."""
    if given is None:
        import matplotlib.pyplot as plt

        figure, columns = plt.figure(figsize=size, layout="constrained"), min(count, 2)
        given = [figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count)]
    if (axes := np.array(given).ravel()).size != count:
        raise InputError(f"This plot needs {count} axes, not {axes.size}.")
    return axes


def literal(name: object) -> str:
    """A user's name as a label. Matplotlib would read text between dollar signs as a formula."""
    return str(name).replace("$", r"\$")
