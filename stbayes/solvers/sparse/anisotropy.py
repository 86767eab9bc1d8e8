"""A mesh's field whose range differs by direction."""

import math

import numpy as np

from stbayes.runtime import Array, namespace
from stbayes.solvers.sparse.gmrf import Theta
from stbayes.solvers.sparse.spde import Spde


class AnisotropicSpde(Spde):
    """θ is the long range, its degrees anticlockwise from x, and the short range over the long.

    It is the plain field in coordinates that stretch the short axis to match the long one.
    """

    tensors = (np.diag([1.0, 0]), np.array([[0, 1.0], [1, 0]]), np.diag([0, 1.0]))

    @staticmethod
    def k_weights(theta: Theta) -> Array:
        """G takes the tensor H = R diag(1, ratio²) R′, and the stretch divides areas by `ratio`."""
        xp, (scale, angle, ratio) = namespace(*theta), theta
        cos, sin = xp.cos(angle * math.pi / 180), xp.sin(angle * math.pi / 180)
        h = cos**2 + (ratio * sin) ** 2, (1 - ratio**2) * cos * sin, sin**2 + (ratio * cos) ** 2
        weights = xp.array([1 / scale, *(scale / 2 * each for each in h)])
        return weights / xp.sqrt(2 * math.pi * ratio)
