"""Which checks apply to which table."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from stbayes.errors import refuse, warn
from stbayes.survey.slips import codes, counts, times, unused
from stbayes.survey.slips.slip import Correction, Records, Slip


def of_survey(records: Records, sites: np.ndarray | None = None) -> Iterator[Slip]:
    """The counts and their columns. `sites` is for a table that may list a site twice."""
    found = [*codes.in_the_response(records), *unused.flown_flag(records)]
    known = np.zeros(len(records.table), dtype=bool)
    for slip in found:
        known |= slip.correction is not None and slip.correction.rows
    yield from found
    yield from counts.deciding_rows(records, known)
    yield from counts.missing_zeros(records)
    yield from codes.in_covariates(records)
    yield from times.stray_times(records)
    repeats = [] if sites is None else list(unused.repeated_sites(records, sites))
    yield from repeats or unused.pooled_times(records)


def of_frame(records: Records, sites: np.ndarray | None) -> Iterator[Slip]:
    """A survey's own table, as the list of all that a total covers."""
    if records.time is not None:
        yield from times.flown_rows_only(records)
        yield from (
            times.fewer_rows(records) if sites is None else times.lacking_sites(records, sites)
        )


def announce(slips: Iterable[Slip], accept: Collection[str] = ()) -> list[Correction]:
    """Refuse or warn of each, and return the trial corrections that would show their effect."""
    found = list(slips)
    # A slip often sets off other checks, whose warnings would only distract from its refusal.
    for slip in sorted(found, key=lambda slip: slip.check is None or slip.check in accept):
        if slip.check is None:
            warn(slip.message)
        else:
            refuse(slip.check, slip.message, accept)
    return [slip.correction for slip in found if slip.correction is not None]
