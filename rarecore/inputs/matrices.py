"""Check a covariance matrix, and take its Cholesky factor."""

import numpy as np

from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError

# Correlations that should be equal may differ by this much, for the rounding of a user's matrix.
CORRELATION_TOLERANCE = 1e-8


def cholesky_factor(name: str, given: object, dimension: int) -> Floats:
    """Return the lower Cholesky factor L of a symmetric positive definite matrix, L @ L.T.

    For a diagonal matrix it returns only the diagonal of L, as a vector, which `times` accepts. A
    matrix that is not valid raises an `InputError` that calls it `name`.
    """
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
    # The checks are made on the correlation, so that they do not depend on the inputs' units.
    scales = np.sqrt(np.diag(matrix))
    correlation = matrix / scales / scales[:, np.newaxis]
    if abs(correlation - correlation.T).max() > CORRELATION_TOLERANCE:
        raise InputError(f"{name} is not symmetric. Give both of its triangles, alike.")
    if np.count_nonzero(matrix) == dimension:
        return scales
    try:
        root = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise indefinite from None
    is_singular_but_for_rounding = np.diag(root).min() ** 2 < 10 * dimension * np.finfo(float).eps
    if is_singular_but_for_rounding:
        raise indefinite
    return scales[:, np.newaxis] * root


def times(rows: Floats, matrix: Floats) -> Floats:
    """Return `rows @ matrix`, where a vector stands for a diagonal matrix."""
    return rows * matrix if matrix.ndim == 1 else rows @ matrix
