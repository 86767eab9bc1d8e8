"""Sizes far above any real survey, past which input is refused at once."""

from stbayes.errors import InputError

MOST_BYTES = 10**9  # of a file, once unpacked
MOST_ROWS = 10**7
MOST_COLUMNS = 10_000
MOST_DESIGN_COLUMNS = 500


def check_size(subject: str, size: int, most: int, unit: str) -> None:
    if size > most:
        raise InputError(
            f"{subject} has {size:,} {unit} or more, and the limit is {most:,}. Keep only the "
            "rows and columns of this survey."
        )
