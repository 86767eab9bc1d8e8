"""One number for each of n rows (n,) or, where a row has two linear predictors, a block (2, 2, n).

Vectors over the rows then hold the first predictor's n values, and then the second's.
"""

from stbayes.runtime import Array, Scalar, namespace


def predictors(blocks: Array) -> int:
    return 1 if blocks.ndim == 1 else len(blocks)


def times(blocks: Array, columns: Array) -> Array:
    """The product with a vector, or with the columns of a matrix."""
    if blocks.ndim == 1:
        return (blocks * columns.T).T
    apart = columns.reshape(2, blocks.shape[2], -1)
    return namespace(blocks, columns).einsum("ijn,jnk->ink", blocks, apart).reshape(columns.shape)


def product(a: Array, b: Array) -> Array:
    return a * b if a.ndim == 1 else namespace(a, b).einsum("ijn,jkn->ikn", a, b)


def determinants(blocks: Array) -> Array:
    return blocks if blocks.ndim == 1 else blocks[0, 0] * blocks[1, 1] - blocks[0, 1] ** 2


def inverse(blocks: Array) -> Array:
    if blocks.ndim == 1:
        return 1 / blocks
    (a, b), (_, d) = blocks
    return namespace(blocks).array([[d, -b], [-b, a]]) / determinants(blocks)


def identity(like: Array) -> Scalar:
    return 1.0 if like.ndim == 1 else namespace(like).eye(2)[:, :, None]


def squares(columns: Array, count: int) -> Array:
    """The blocks of CC′, for this many predictors."""
    if count == 1:
        return (columns**2).sum(axis=1)
    apart = columns.reshape(2, len(columns) // 2, columns.shape[1])
    return namespace(columns).einsum("ink,jnk->ijn", apart, apart)


def at_least(blocks: Array, floor: Scalar, may_be_negative: Array | bool = False) -> Array:
    """With each pivot raised to the floor, which makes them positive definite.

    Where a block's second pivot `may_be_negative`, it is only kept away from zero.
    """
    xp = namespace(blocks)
    if blocks.ndim == 1:
        return xp.maximum(blocks, floor)
    last, both = xp.maximum(blocks[1, 1], floor), blocks[0, 1]
    pivot = blocks[0, 0] - both**2 / last
    is_kept = xp.where(may_be_negative, abs(pivot), pivot) > floor
    return xp.array([[xp.where(is_kept, blocks[0, 0], both**2 / last + floor), both], [both, last]])


def root(blocks: Array) -> Array:
    """Their lower Cholesky factors."""
    xp = namespace(blocks)
    if blocks.ndim == 1:
        return xp.sqrt(blocks)
    slope = blocks[0, 1] / (first := xp.sqrt(blocks[0, 0]))
    return xp.array([[first, 0 * first], [slope, xp.sqrt(xp.maximum(blocks[1, 1] - slope**2, 0))]])


def diagonal(blocks: Array) -> Array:
    """As a vector over the rows."""
    return blocks if blocks.ndim == 1 else namespace(blocks).append(blocks[0, 0], blocks[1, 1])


def of_diagonal(values: Array, count: int) -> Array:
    """The inverse of `diagonal`, for this many predictors."""
    return values if count == 1 else identity(values[None]) * values.reshape(2, 1, -1)


def as_matrix(blocks: Array) -> Array:
    xp = namespace(blocks)
    if blocks.ndim == 1:
        return xp.diag(blocks)
    return xp.block([[xp.diag(each) for each in row] for row in blocks])


def of_matrix(matrix: Array, count: int) -> Array:
    """The inverse of `as_matrix`."""
    if count == 1:
        return matrix.diagonal()
    return matrix.reshape(2, len(matrix) // 2, 2, -1).diagonal(axis1=1, axis2=3)
