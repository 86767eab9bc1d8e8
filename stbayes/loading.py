"""The one place that maps a saved file to its result's class."""

import os
from pathlib import Path
from typing import Any, TypeAlias

from stbayes.errors import InputError
from stbayes.intensity.model import IntensityFit, IntensityModel, IntensityPosterior
from stbayes.output.saving import read
from stbayes.result import rebuild
from stbayes.runtime import float64
from stbayes.spacetime.model import SpaceTimeFit, SpaceTimeModel, SpaceTimePosterior

Loaded: TypeAlias = SpaceTimeFit | SpaceTimePosterior | IntensityFit | IntensityPosterior
_KINDS: dict[str, tuple[type[SpaceTimeModel | IntensityModel], type[Loaded]]] = {
    "SpaceTimeFit": (SpaceTimeModel, SpaceTimeFit),
    "SpaceTimePosterior": (SpaceTimeModel, SpaceTimePosterior),
    "IntensityFit": (IntensityModel, IntensityFit),
    "IntensityPosterior": (IntensityModel, IntensityPosterior),
}


@float64
def load(path: str | os.PathLike[str], **functions: Any) -> Loaded:
    """Open a saved fit or posterior. It answers new questions without fitting again.

    Args:
        path: A file that `save` or `report` wrote.
        functions: Any function of your own that the model took as `space_corr`, `time_corr` or
            `covariates`, and any `terms`, since a file holds no code.
    """
    path = Path(path).expanduser()
    try:
        saved = read(path, functions)
        model, result = _KINDS[saved.kind]
        return result.from_state(rebuild(model, saved.arguments, saved.format), saved.state)
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"'{path}' is cut short or damaged ({error}). Copy it again, or fit the model again."
        ) from error
