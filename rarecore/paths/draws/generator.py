"""The generator that a NumPy function gets, whose draws are quantiles of latent variables."""

import functools
import inspect
import operator
import re
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rarecore.jit.rng_arguments import describe_refusal
from rarecore.paths.draws import laws
from rarecore.util.arrays import Floats

Shape = tuple[int, ...]

# If all of Dirichlet's parameters are below this, all its gamma variables may underflow to 0.
_MIN_DIRICHLET = 0.1
_SUM_TOLERANCE = 1e-12  # By which NumPy lets a multinomial's probabilities exceed 1
# The base class needs a bit generator, but each method that would draw from it is replaced.
_UNUSED_BITS = np.random.SFC64(0)


class Source(Protocol):
    """Where a `LatentGenerator` gets its numbers."""

    def latent(self, name: str, shape: Shape) -> Floats:
        """Return a new array of latent variables, for a call of the method of this name."""

    def refuse(self, invalid: NDArray[np.bool_], message: str) -> None:
        """Note the elements of the latest draw whose parameters NumPy would refuse."""

    def note_counts(self, counts: NDArray[Any]) -> None:
        """Note the integers that the latest draw gave, which may set the size of a later one."""

    def plainly(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        """Return what an ordinary generator's method or attribute of this name gives."""


class LatentGenerator(np.random.Generator):
    """A NumPy generator that takes its randomness from a `Source`.

    The methods for `laws.QUANTILES` are added below the class, as are those that draw plainly.
    `multivariate_normal` is inherited, since it calls `standard_normal`.
    """

    def __init__(self, source: Source) -> None:
        super().__init__(_UNUSED_BITS)
        self._source = source

    @property
    def bit_generator(self) -> Any:
        """An ordinary bit generator, whose draws are plain."""
        return self._source.plainly("bit_generator")

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        """Draw integers that rise with z. A range beyond `laws.MAX_SPAN` is drawn plainly."""
        first, end = map(np.asarray, (0, low) if high is None else (low, high))
        kind = np.dtype(dtype)
        least, greatest = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
        first, end = np.trunc(first.astype(float)), np.trunc(end.astype(float)) + endpoint
        fits = (first >= max(least, -laws.MAX_SPAN)) & (end <= min(greatest + 1, laws.MAX_SPAN))
        if not (fits | np.isnan(end - first)).all():
            return self._source.plainly("integers", low, high, size, dtype, endpoint)
        z = self._source.latent("integers", _shape_of_draw(size, first, end))
        self._check(first < end, z.shape, "integers", ["low", "high"], "low < high")
        first, span = np.where(first < end, first, 0), np.where(first < end, end - first, 1)
        values = np.asarray(first + laws.index_below(z, span)).astype(kind)
        self._source.note_counts(values)
        return values[()] if size is None else values

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        """Draw with replacement. With `p`, the categories grow rarer as z rises."""
        if not replace or size is None or 0 in _shape_of_draw(size):
            return self._source.plainly("choice", a, size, replace, p, axis, shuffle)
        items = np.asarray(a)
        np.random.Generator(_UNUSED_BITS).choice(items, 1, p=p, axis=axis)  # NumPy's own checks
        n_items = items.shape[axis] if items.ndim else int(items)
        if n_items > laws.MAX_SPAN:
            return self._source.plainly("choice", a, size, replace, p, axis, shuffle)
        z = self._source.latent("choice", _shape_of_draw(size))
        if p is None:
            chosen = laws.index_below(z, n_items)
        else:
            p = np.asarray(p, np.float64)
            rarest_first = np.argsort(-p, kind="stable")[::-1]
            tails = np.cumsum(p[rarest_first])
            chosen = rarest_first[np.searchsorted(tails / tails[-1], laws.random(-z), "right")]
        values = np.asarray(items.take(chosen, axis) if items.ndim else chosen)
        self._source.note_counts(values)
        return values

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """Draw each category's count as a binomial one, of the trials that are left."""
        n, p = np.asarray(n), np.array(pvals, np.float64)
        if not p.ndim or p.shape[-1] < 2:
            return self._source.plainly("multinomial", n, pvals, size)
        shape = _shape_of_draw(size, n, p[..., 0])
        z = self._source.latent("multinomial", (*shape, p.shape[-1] - 1))
        rest = 1 - p[..., :-1].sum(-1)
        valid = (n >= 0) & ((p >= 0) & (p <= 1)).all(-1) & (rest >= -_SUM_TOLERANCE)
        requirement = "n >= 0 and pvals are probabilities"
        self._check(valid[..., np.newaxis], z.shape, "multinomial", ["n", "pvals"], requirement)
        # NumPy gives the last category what is left. Where that is `p`, `p` is the more accurate.
        p[..., -1] = np.where(abs(rest - p[..., -1]) > _SUM_TOLERANCE, rest, p[..., -1])
        shares = np.nan_to_num(p / np.cumsum(p[..., ::-1], -1)[..., ::-1]).clip(0, 1)
        values = np.empty((*shape, p.shape[-1]), np.int64)
        left = np.where(valid, n, 0).astype(np.int64)
        for category in range(z.shape[-1]):
            values[..., category] = laws.binomial(z[..., category], left, shares[..., category])
            left = left - values[..., category]
        values[..., -1] = left
        return values

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        """Draw gamma variables, and divide them by their sum."""
        alpha = np.asarray(alpha, np.float64)
        if alpha.ndim != 1 or not (alpha >= 0).all() or not (alpha >= _MIN_DIRICHLET).any():
            return self._source.plainly("dirichlet", alpha, size)
        z = self._source.latent("dirichlet", (*_shape_of_draw(size), len(alpha)))
        gammas = np.stack([laws.standard_gamma(z[..., i], a) for i, a in enumerate(alpha)], -1)
        return gammas / gammas.sum(-1, keepdims=True)

    def _draw(
        self, name: str, given: tuple[Any, ...], size: Any, dtype: Any = None, out: Any = None
    ) -> Any:
        """Draw from one of `laws.QUANTILES`, with the parameters that the caller has given."""
        parameters = [np.asarray(value, np.float64)[()] for value in given]
        if out is not None and size is None:
            size = out.shape
        shape = _shape_of_draw(size, *parameters)
        is_paired = name in laws.PAIRED
        z = self._source.latent(name, (*shape, 2) if is_paired else shape)
        if parameters:
            holds, names, requirement = _requirement_of(name)
            valid = holds(*parameters)
            if not (valid.all() if valid.ndim else valid):
                if name in laws.COUNTS:  # Any valid parameters will do for a refused element.
                    parameters = [np.where(valid, value, 1.0) for value in parameters]
                else:  # NumPy answers a parameter of NaN with NaN, which the model may discard.
                    valid = valid | np.isnan(sum(parameters))
                valid = valid[..., np.newaxis] if is_paired else valid
                self._check(valid, z.shape, name, names, requirement)
        latent = (z[..., 0], z[..., 1]) if is_paired else (z,)
        values = np.asarray(laws.QUANTILES[name](*latent, *parameters))
        if name in laws.COUNTS:
            self._source.note_counts(values)
        elif dtype is not None and dtype is not np.float64:
            if np.dtype(dtype) not in (np.float32, np.float64):
                raise TypeError(f"Unsupported dtype {np.dtype(dtype)!r} for {name}")
            values = values.astype(dtype)
            if name == "random":
                values = np.minimum(values, np.nextafter(values.dtype.type(1), 0))
        if out is not None:
            out[...] = values
            return out
        return values.item() if size is None and not values.ndim else values

    def _check(
        self, valid: Any, shape: Shape, name: str, names: list[str], requirement: str
    ) -> None:
        """Refuse the elements of the latest draw, of this shape, that are not valid."""
        invalid = np.broadcast_to(~valid, shape)
        if invalid.any():
            self._source.refuse(invalid, describe_refusal(name, names, requirement, "The model"))


def _shape_of_draw(size: Any, *parameters: Any) -> Shape:
    """Return the shape of a draw, or raise `ValueError` if the parameters do not fit its size."""
    shapes = [parameter.shape for parameter in parameters if parameter.ndim]
    if size is None:
        return np.broadcast_shapes(*shapes) if len(shapes) != 1 else shapes[0]
    if type(size) is int:
        size = (size,)
    shape = tuple(map(operator.index, size if np.iterable(size) else (size,)))
    if shapes and any(
        other != shape and np.broadcast_shapes(other, shape) != shape for other in shapes
    ):
        raise ValueError(f"Output size {shape} is not compatible with parameters of {shapes}.")
    return shape


@functools.cache
def _requirement_of(name: str) -> tuple[Callable[..., Any], list[str], str]:
    """Return a test of a law's parameters for arrays, their names, and the test in words."""
    _, names, requirement = laws.signature_of(name)
    comparisons = re.sub(r"(<=?) (\w+) (<=?)", r"\1 \2 and \2 \3", requirement).split(" and ")
    holds = eval(f"lambda {', '.join(names)}: ({') & ('.join(comparisons)})")
    return holds, names, requirement


def _steered_method(name: str) -> Callable[..., Any]:
    """Return the method for one of `laws.QUANTILES`, with the signature that NumPy gives it."""
    parameters, names, _ = laws.signature_of(name)
    declared, passed = ["self", parameters, "size=None"], "size"
    if name in laws.TYPED:
        method = "method='zig'" if name == "standard_exponential" else ""
        declared += ["dtype=None", method, "out=None"]
        passed += ", dtype, out"
    given = "".join(f"{parameter}, " for parameter in names)
    header = ", ".join(filter(None, declared))
    return eval(f"lambda {header}: self._draw({name!r}, ({given}), {passed})")


def _plain_method(name: str) -> Callable[..., Any]:
    """Return a method that hands its call to an ordinary generator."""
    return lambda self, *arguments, **keywords: self._source.plainly(name, *arguments, **keywords)


for _name, _ in inspect.getmembers(np.random.Generator, callable):
    if _name in laws.QUANTILES:
        setattr(LatentGenerator, _name, _steered_method(_name))
    elif _name[0] != "_" and _name not in (*vars(LatentGenerator), "multivariate_normal"):
        setattr(LatentGenerator, _name, _plain_method(_name))
