"""Check a covariance, and take its root."""

import numpy as np

from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError


def root_of(name: str, given: object, dimension: int) -> Floats:
    """The Cholesky factor of a positive definite matrix; of a diagonal one, the diagonal alone."""
    matrix = np.atleast_2d(validate.array(name, given, max_ndim=2))
    if matrix.shape != (dimension, dimension):
        raise InputError(
            f"{name} has shape {matrix.shape}, but there are {dimension} inputs. "
            f"Give it the shape {(dimension, dimension)}."
        )
    indefinite = InputError(
        f"{name} is not positive definite. Correct its entries, or drop the inputs that are "
        "constant or that the others determine."
    )
    if not (np.diag(matrix) > 0).all():
        raise indefinite
    scales = np.sqrt(np.diag(matrix))
    correlation = matrix / scales / scales[:, np.newaxis]
    if abs(correlation - correlation.T).max() > 1e-8:
        raise InputError(f"{name} is not symmetric. Give both of its triangles, alike.")
    if np.count_nonzero(matrix) == dimension:
        return scales
    try:
        root = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise indefinite from None
    if np.diag(root).min() ** 2 < 10 * dimension * np.finfo(float).eps:  # Rounding alone
        raise indefinite
    return scales[:, np.newaxis] * root


def times(rows: Floats, matrix: Floats) -> Floats:
    """`rows @ matrix`, where a vector stands for a diagonal matrix."""
    return rows * matrix if matrix.ndim == 1 else rows @ matrix
