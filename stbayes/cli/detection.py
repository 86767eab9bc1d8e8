"""The options that say how likely an animal is to be seen."""

from pathlib import Path
from typing import Annotated

import stbayes as stb
from stbayes.cli.help import DETECTION, under
from stbayes.cli.inputs import Reader

Probability = Annotated[
    float | None, under(DETECTION, "The chance of seeing an animal, such as 0.84.", metavar="P")
]
Se = Annotated[
    float | None, under(DETECTION, "Its standard error, or 0 if it is known.", metavar="SE")
]
Trials = Annotated[
    Path | None, under(DETECTION, "Or sightability trials, one a row.", metavar="FILE")
]
Formula = Annotated[str | None, under(DETECTION, 'For the trials, such as "seen ~ cover".')]
GroupSize = Annotated[
    float | None, under(DETECTION, "Of the average animal's group. By default, from the counts.")
]


def detection_of(
    probability: float | None,
    se: float | None,
    trials: Path | None,
    formula: str | None,
    group_size: float | None,
    reader: Reader,
) -> "stb.Detection | None":
    if trials is not None or formula is not None:
        if probability is not None or se is not None:
            raise stb.InputError(
                "Give either --detection with --detection-se, or --detection-trials with "
                "--detection-formula, and not both."
            )
        if trials is None or formula is None:
            raise stb.InputError(
                '--detection-trials FILE and --detection-formula go together. Write "seen ~ 1" '
                'for one chance everywhere, or such as "seen ~ cover".'
            )
        return stb.Detection.from_trials(formula, reader.named(trials), group_size=group_size)
    if probability is None:
        if se is not None or group_size is not None:
            flag = "--group-size" if se is None else "--detection-se"
            raise stb.InputError(f"{flag} needs the chance of detection. Give --detection P too.")
        return None
    if se is None:
        raise stb.InputError(
            "--detection needs its standard error as --detection-se. From n trials that is "
            "sqrt(P (1 - P) / n). Give 0 only if the chance is known exactly."
        )
    return stb.Detection(probability, se, group_size=group_size)
