"""From what a user gives as `inputs` to what the methods work with."""

from typing import Any

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.inputs.copulas import GaussianCopula, Joined
from rarecore.inputs.elliptical import Gaussian, Student
from rarecore.inputs.matrices import root_of, times
from rarecore.inputs.univariate.distribution import is_distribution
from rarecore.inputs.univariate.marginals import laws_of
from rarecore.util import validate
from rarecore.util.errors import InputError


def as_inputs(given: Any) -> Inputs:
    if isinstance(given, Inputs):
        return given
    if isinstance(given, GaussianCopula):
        return _simplest(vars(given)["_joined"])
    if isinstance(given, list | tuple | np.ndarray) or is_distribution(given):
        laws = laws_of([given] if is_distribution(given) else given, "inputs")
        return _simplest(Joined(laws, np.ones(len(laws))))
    # SciPy does not export the classes of its frozen multivariate distributions.
    kind = type(given).__name__
    if kind == "multivariate_normal_frozen":
        centre = validate.array("the inputs' mean", given.mean, max_ndim=1)
        return Gaussian(centre, root_of("the inputs' covariance", given.cov, len(centre)))
    if kind == "multivariate_t_frozen":
        centre = validate.array("the inputs' loc", given.loc, max_ndim=1)
        root = root_of("the inputs' shape matrix", given.shape, len(centre))
        return Student(centre, root, validate.number("the inputs' df", given.df, above=0))
    raise InputError(
        "inputs must be a list of SciPy distributions, a frozen multivariate_normal or "
        "multivariate_t, or rarecore's StandardNormal, GaussianCopula, Elliptical or Density, "
        f"not {given!r:.80}."
    )


def _simplest(joined: Joined) -> Inputs:
    """Normal marginals make a Gaussian vector, for which there are exact methods."""
    if any(law.family != "norm" for law in joined.marginal_distributions):
        return joined
    centre, scales = np.array([law.parameters for law in joined.marginal_distributions]).T
    return Gaussian(centre, times(joined.root.T, scales).T)
