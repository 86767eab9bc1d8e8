"""Each stratum's model beside its own sample: patchy fits are scaled to it, and all are checked."""

from collections.abc import Sequence

import numpy as np

from stbayes.families.latent import LatentFamily
from stbayes.progress import each_of
from stbayes.runtime import float64
from stbayes.spacetime.prediction.new_rows import NewRows
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws


@float64
def reconcile(parts: Sequence[ParameterDraws], family: str) -> str | None:
    """Scale the draws if that is called for, and say why the total is unsound if it is."""
    thetas, stratum = parts[-1], parts[-1].stratum
    if stratum.family.is_linear or not stratum.counts.any():
        return None
    new = NewRows([each.stratum for each in parts])
    can_scale = len(parts) == 1 and _can_scale(thetas)
    if not (can_scale and (new.sample.is_thin or stratum.is_corrected)):
        expected = new.expected([(each, each.at_medians()) for each in parts])
        if not (can_scale and new.sample.differs_from(expected)):
            return new.sample.contradiction(expected, family)
    # The ratio estimator of Snowdon (1991), for each set of parameters.
    thetas.is_first_order = False
    nodes = each_of("Scaling to the sample", range(thetas.draws.count))
    sums, squares = np.transpose([new.sums(thetas, thetas.conditional(each)) for each in nodes])
    # If the sample scatters more than the family allows, its sum is less sure by the difference.
    excess = np.log1p(np.maximum(1 / new.sample.effective_rows - squares / new.sample.total**2, 0))
    shifts, excess = (np.resize(each, thetas.size) for each in (-np.log(sums), excess))
    scores = np.random.default_rng(thetas.seed("excess")).normal(size=thetas.size)
    thetas.shifts = np.log(stratum.observed.sum()) + shifts + scores * excess**0.5 - excess / 2
    return new.sample.contradiction(float(np.median(sums)), family, is_scaled=True)


def _can_scale(thetas: ParameterDraws) -> bool:
    """A log mean of values with zeros, with an estimated variance and no prior on its level."""
    family, declaration = thetas.stratum.family, thetas.declaration
    if not thetas.is_of_fit or thetas.has_plain_means:
        return False
    if not isinstance(family, LatentFamily) or family.link_name != "log":
        return False
    return family.allows_zeros and bool(declaration.pooled) and not declaration.coefficients
