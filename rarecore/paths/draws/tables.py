"""Tables that make a slow quantile function fast, for an array of draws from one law."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rarecore.paths.draws.special import add_compiled_forms
from rarecore.util.arrays import Floats

_REACH = 12  # A table covers |z| up to this. Beyond it, the function itself is called.
_CELLS_PER_UNIT = 16
_DEGREE = 7
# A cell that errs by more at its middle is left to the function itself. The error is one of the
# quantile's logarithm, so it is relative. tests/rarecore/paths/draws/test_laws.py checks it.
_TOLERANCE = 1e-10


def tabulated(
    function: Callable[..., Any],
    forward: Callable[..., Any] = np.log,
    inverse: Callable[..., Any] = np.exp,
) -> Callable[..., Any]:
    """Return `function(z, *parameters)`, interpolated in z wherever the parameters are numbers.

    `forward` maps its values to a scale on which they are smooth, and `inverse` maps them back.
    Compiled code calls the function itself.
    """

    def quantile(z: Any, *parameters: Any) -> Any:
        if not np.ndim(z) or any(map(np.ndim, parameters)):
            return function(z, *parameters)
        table = _make_table(function, forward, tuple(map(float, parameters)))
        position = (z + _REACH) * _CELLS_PER_UNIT + 1
        cells = position.astype(np.intp)
        values = inverse(_polynomial(table.take(cells, axis=1, mode="clip"), position - cells))
        missing = np.isnan(values)
        if missing.any():
            values[missing] = function(z[missing], *parameters)
        return values

    quantile.__name__ = f"tabulated_{function.__name__}"
    add_compiled_forms(quantile, lambda a, b: function(a, b), lambda a, b, c: function(a, b, c))
    return quantile


@functools.lru_cache(maxsize=256)
def _make_table(
    function: Callable[..., Any], forward: Callable[..., Any], parameters: tuple[float, ...]
) -> Floats:
    """Return a column of coefficients for each cell, the highest power first.

    The column is NaN where the function must be called, as in the first and last, which stand for
    all z beyond the table.
    """
    from scipy.interpolate import make_interp_spline  # Slow to load.

    n_cells = 2 * _REACH * _CELLS_PER_UNIT
    table = np.full((_DEGREE + 1, n_cells + 2), np.nan)
    exact = forward(function(np.linspace(-_REACH, _REACH, 2 * n_cells + 1), *parameters))
    edges, middles = exact[::2], exact[1::2]
    finite = np.flatnonzero(np.isfinite(edges))
    if len(finite) > _DEGREE:
        spline = make_interp_spline(finite, edges[finite], k=_DEGREE)
        factorials = np.cumprod([1, *range(1, _DEGREE + 1)])
        cells = np.arange(n_cells)
        terms = np.array([spline(cells, power) / f for power, f in enumerate(factorials)])[::-1]
        is_accurate = np.abs(_polynomial(terms, 0.5) - middles) < _TOLERANCE
        table[:, 1:-1] = np.where(is_accurate, terms, np.nan)
    return table


def _polynomial(coefficients: Floats, x: Any) -> Floats:
    """Evaluate polynomials by Horner's rule, in place, which `np.polyval` does not."""
    values = coefficients[0].copy()
    for coefficient in coefficients[1:]:
        values *= x
        values += coefficient
    return values
