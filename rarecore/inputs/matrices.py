"""Check a covariance matrix, and take its square root."""

import numpy as np

from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.blas import one_blas_thread
from rarecore.util.errors import InputError

# Correlations that should be equal may differ by this much, for the rounding of a user's matrix.
CORRELATION_TOLERANCE = 1e-8
# A singular matrix is factored until the variance that remains is below one of these. The first
# keeps all that floats can hold. The others are for a matrix that rounding left just indefinite.
_PIVOT_TOLERANCES = (1e-14, 1e-11, 1e-8, 1e-6)
# The factor must give back each correlation to within this, or the matrix is truly indefinite.
_FACTOR_TOLERANCE = 2e-6


def matrix_root(name: str, given: object, dimension: int) -> Floats:
    """Return a square matrix L for which L @ L.T is the given positive semidefinite matrix.

    It is the lower Cholesky factor if there is one, and otherwise the pivoted one, with a column of
    zeros for each missing rank. For a diagonal matrix it returns only the diagonal of L, as a
    vector, which `times` accepts. A matrix that is not valid raises an `InputError` that calls it
    `name`.
    """
    matrix = np.atleast_2d(validate.array(name, given, max_ndim=2))
    if matrix.shape != (dimension, dimension):
        raise InputError(
            f"{name} has shape {matrix.shape}, but there are {dimension} inputs. "
            f"Give it the shape {(dimension, dimension)}."
        )
    variances = np.diag(matrix)
    if (variances < 0).any() or not variances.any() or matrix[variances == 0].any():
        raise InputError(
            f"{name} is not positive definite: its diagonal has the entry {variances.min():g}. "
            "Give positive variances, or a row and a column of zeros for an input that is constant."
        )
    # The checks are made on the correlation, so that they do not depend on the inputs' units.
    scales = np.sqrt(variances)
    divisors = np.where(scales > 0, scales, 1.0)
    correlation = matrix / divisors / divisors[:, np.newaxis]
    if abs(correlation - correlation.T).max() > CORRELATION_TOLERANCE:
        raise InputError(f"{name} is not symmetric. Give both of its triangles, alike.")
    if np.count_nonzero(matrix) == np.count_nonzero(variances):
        return scales
    root = _definite_root(correlation)
    return scales[:, np.newaxis] * (_pivoted_root(name, correlation) if root is None else root)


def cholesky_factor(name: str, given: object, dimension: int) -> Floats:
    """Return `matrix_root` for a matrix that must not be singular, as one with a density."""
    root = matrix_root(name, given, dimension)
    if not np.atleast_2d(root).any(axis=0).all():
        raise InputError(f"{name} is not positive definite, but singular. Correct its entries.")
    return root


def _definite_root(correlation: Floats) -> Floats | None:
    """Return the lower Cholesky factor, or None if the matrix is singular but for rounding."""
    try:
        root = np.asarray(np.linalg.cholesky(correlation), dtype=np.float64)
    except np.linalg.LinAlgError:
        return None
    return None if np.diag(root).min() ** 2 < 10 * len(root) * np.finfo(float).eps else root


def _pivoted_root(name: str, correlation: Floats) -> Floats:
    """Return the Cholesky factor with complete pivoting, or raise `InputError` if there is none.

    Unlike a root from eigenvectors, it makes inputs with a correlation of 1 exactly equal.
    """
    from scipy.linalg import lapack  # Slow to load, and seldom needed.

    for tolerance in _PIVOT_TOLERANCES:
        with one_blas_thread():  # The pivots, and so a seed's samples, depend on rounding.
            factor, pivots, rank, _ = lapack.dpstrf(correlation, tol=tolerance, lower=True)
        root = np.zeros(correlation.shape)
        root[pivots - 1, :rank] = np.tril(factor)[:, :rank]
        if abs(root @ root.T - correlation).max() <= _FACTOR_TOLERANCE:
            return root
    least = np.linalg.eigvalsh(correlation)[0]
    raise InputError(
        f"{name} is not positive definite, nor semidefinite: its correlation has the eigenvalue "
        f"{least:.2g}, so no inputs can have it. Correct its entries, or give them more digits."
    )


def times(rows: Floats, matrix: Floats) -> Floats:
    """Return `rows @ matrix`, where a vector stands for a diagonal matrix."""
    return rows * matrix if matrix.ndim == 1 else rows @ matrix
