"""Whether models' likelihoods can be compared."""

from collections.abc import Mapping

import numpy as np

from stbayes.errors import InputError, quoted
from stbayes.spacetime.setup.specification import Specification


def parameter_count(spec: Specification, method: str) -> int:
    strata = spec.strata.values()
    # These are held during the fit, but they too came from the data.
    held = sum(len(s.own_spreads.held) for s in strata if s.own_spreads)
    return held + sum(len(s.free) + (method == "ml") * len(s.design.terms) for s in strata)


def check_comparable(entries: Mapping[str, tuple[Specification, str]]) -> None:
    (first, (spec, method)), *others = entries.items()
    if len(methods := {each for _, each in entries.values()}) > 1 or method not in ("reml", "ml"):
        raise InputError(
            f"Models can be ranked only if all are fitted by REML or all by ML, not by "
            f"{quoted(sorted(methods))}. Fit them again, or compare them with cross_validate()."
        )
    data, design = _contents(spec)
    for name, (other, _) in others:
        other_data, other_design = _contents(other)
        ours, theirs = spec.family, other.family
        both = quoted(sorted([ours.name, theirs.name]))
        if ours.is_discrete != theirs.is_discrete:
            raise InputError(
                f"The likelihoods of {both} are a probability and a density, which cannot be "
                "ranked together. Use cross_validate()."
            )
        if ours != theirs and not ours.is_discrete and method == "reml":
            raise InputError(f"REML cannot compare {both}. Fit them by ML.")
        if ours.is_latent != theirs.is_latent and (spec.area, other.area) != (None, None):
            raise InputError(
                f"Of the likelihoods of {both}, one is of the response and one of the response "
                "for each unit of area. Divide it by the area, and leave out area=."
            )
        is_empty = any(s.is_empty for each in (spec, other) for s in each.strata.values())
        if is_empty and spec.strata_column != other.strata_column and not ours.is_latent:
            raise InputError(
                f"'{first}' or '{name}' has a stratum of zeros, whose variance is set by rule, so "
                "their likelihoods cannot be compared. Use cross_validate()."
            )
        if data.shape != other_data.shape or not np.allclose(data, other_data, rtol=1e-9, atol=0):
            raise InputError(
                f"'{first}' and '{name}' were fitted to different data, so their likelihoods "
                "cannot be compared. Give both the same response, area and surveyed rows."
            )
        if method == "reml" and not _same_effects(design, other_design):
            raise InputError(
                f"'{first}' and '{name}' have different fixed effects, so their REML likelihoods "
                "cannot be compared. Fit them by ML."
            )


def _contents(spec: Specification) -> tuple[np.ndarray, np.ndarray]:
    """The response and the whole design, in an order that the table's own cannot change."""
    frame = spec.survey.frame
    surveyed, blocks = np.flatnonzero(frame.surveyed), []
    for stratum in spec.strata.values():
        blocks.append(np.zeros((len(surveyed), len(stratum.design.terms))))
        blocks[-1][np.searchsorted(surveyed, stratum.rows)] = stratum.design.matrix
    response = frame.counts[surveyed]
    order = np.lexsort([response, spec.surveyed_cells.codes])
    if not spec.family.is_latent:
        response = response / spec.efforts(surveyed)
    return response[order], np.hstack(blocks)[order]


def _same_effects(a: np.ndarray, b: np.ndarray) -> bool:
    """The same span, and the same determinant, which the restricted likelihood's constant has."""
    if a.shape != b.shape:
        return False
    (basis_a, triangle_a), (basis_b, triangle_b) = np.linalg.qr(a), np.linalg.qr(b)
    volumes = [np.log(abs(np.diagonal(each))).sum() for each in (triangle_a, triangle_b)]
    spans = np.allclose(basis_a @ (basis_a.T @ basis_b), basis_b, atol=1e-7)
    return bool(spans and abs(volumes[0] - volumes[1]) < 1e-6)
