"""Sites halved again and again, each time across the longer side, into boxes of near neighbours."""

import math

import numpy as np


def equal_boxes(sites: np.ndarray, most: int) -> np.ndarray:
    """The sites' numbers (2ᵏ, m), in which each half, quarter and so on of the rows is a box too.

    To fill the rows, numbers from len(sites) up stand for copies of the first sites.
    """
    depth = max(math.ceil(math.log2(len(sites) / most)), 0)
    places: np.ndarray = np.arange(math.ceil(len(sites) / 2**depth) * 2**depth)
    for level in range(depth):
        places = places.reshape(2**level, -1)
        x, y = (values[places % len(sites)] for values in sites.T)
        along = np.where((np.ptp(x, axis=1) > np.ptp(y, axis=1))[:, None], x, y)
        places = np.take_along_axis(places, along.argpartition(along.shape[1] // 2, axis=1), 1)
    return places.reshape(2**depth, -1)


def boxes_of(sites: np.ndarray, most: int) -> list[np.ndarray]:
    """The same without the copies."""
    return [real for box in equal_boxes(sites, most) if len(real := box[box < len(sites)])]
