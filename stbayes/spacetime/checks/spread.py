"""Whether one variance can serve every group of rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.stratum import Stratum

# A difference must be beyond chance, and large enough to matter once its own noise is taken off.
# Of many levels, most lie between the extremes, where one variance serves well.
_CHANCE, _LEAST_ROWS = 1e-3, 10
_LEAST_RATIO_OF_FEW, _LEAST_RATIO_OF_MANY = 1.8, 2.25


def uneven_spread(spec: Specification, stratum: Stratum) -> Iterator[str]:
    """Brown and Forsythe's test of the least-squares residuals, for each factor and for time."""
    if stratum.family.is_latent or not stratum.free:
        return
    groupings, time = dict(stratum.factors), spec.survey.time
    if time is not None:
        groupings[str(time)] = spec.survey.frame.table[time].iloc[stratum.rows]
    allowed_for = stratum.variance.columns if stratum.variance else []
    starts = dict(stratum.scales.first)
    residuals = (stratum.response - stratum.mean.loc) / stratum.scale(starts | stratum.fixed)
    for name, labels in groupings.items():
        if name not in allowed_for and (spreads := _if_uneven(residuals, labels)) is not None:
            term = f"factor({name})" if labels.dtype.kind in "iufM" else name
            terms = f"{stratum.variance.text} + {term}" if stratum.variance else f"~ {term}"
            pooled = np.std(residuals)
            yield (
                f"The residuals differ in spread by '{name}': their standard deviation is "
                f"{spreads.max():.3g} for '{spreads.idxmax()}' and {spreads.min():.3g} for "
                f"'{spreads.idxmin()}', but the model gives both about {pooled:.3g}. So intervals "
                "are too narrow for the first and too wide for the second, and the whole's can be "
                f"either. Use variance='{terms}', or fit each level apart with strata='{name}'."
            )


def _if_uneven(residuals: np.ndarray, labels: pd.Series) -> pd.Series | None:
    """Each level's standard deviation, if they clearly differ."""
    codes, levels = pd.factorize(labels)
    is_kept = np.bincount(codes)[codes] >= _LEAST_ROWS
    values, codes = pd.Series(residuals[is_kept]), codes[is_kept]
    spreads = values.groupby(codes).std()
    least = _LEAST_RATIO_OF_FEW if len(spreads) < 4 else _LEAST_RATIO_OF_MANY
    if len(spreads) < 2 or not spreads.max() > least * spreads.min():
        return None
    # The extremes of k noisy spreads lie about √(2 log k) standard errors too far apart.
    levelled, counts = (
        values - values.groupby(codes).transform("mean"),
        values.groupby(codes).size(),
    )
    kurtosis = ((levelled / values.groupby(codes).transform("std")) ** 4).mean()
    error = max(kurtosis - 1, 1) / 4 * (1 / counts[[spreads.idxmax(), spreads.idxmin()]]).sum()
    least *= np.exp(np.sqrt(2 * np.log(len(spreads)) * error))
    if not spreads.max() > least * spreads.min():
        return None
    sizes = abs(values - values.groupby(codes).transform("median"))
    means, others = sizes.groupby(codes).transform("mean"), len(sizes) - len(spreads)
    between, within = np.sum((means - sizes.mean()) ** 2), np.sum((sizes - means) ** 2)
    ratio = between / (len(spreads) - 1) / max(within / others, 1e-300)
    if fdtrc(len(spreads) - 1, others, ratio) > _CHANCE:
        return None
    return spreads.set_axis(levels[spreads.index])
