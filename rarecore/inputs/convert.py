"""Turn what a user gives as `inputs` into what the methods work with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.inputs.constants import with_names_and_constants
from rarecore.inputs.copulas import GaussianCopula, JoinedMarginals
from rarecore.inputs.elliptical import Gaussian, Student
from rarecore.inputs.matrices import matrix_root, times
from rarecore.inputs.named import names_and_laws, random_marginals
from rarecore.inputs.univariate.from_scipy import is_distribution
from rarecore.util import validate
from rarecore.util.errors import InputError


def as_inputs(given: Any) -> Inputs:
    """Return the `Inputs` for SciPy's distributions or rarecore's own, or raise `InputError`."""
    if isinstance(given, Inputs):
        return given
    if isinstance(given, GaussianCopula):
        joined, names, laws = (vars(given)[key] for key in ("joined", "names", "laws"))
        return with_names_and_constants(_simplify(joined), names, laws)
    if isinstance(given, Mapping | list | tuple | np.ndarray) or is_distribution(given):
        names, laws = names_and_laws([given] if is_distribution(given) else given, "inputs")
        marginals = random_marginals(names, laws, "inputs")
        random = _simplify(JoinedMarginals(marginals, np.ones(len(marginals))))
        return with_names_and_constants(random, names, laws)
    # SciPy does not export the classes of its frozen multivariate distributions.
    kind = type(given).__name__
    if kind == "multivariate_normal_frozen":
        centre = validate.array("the inputs' mean", given.mean, max_ndim=1)
        return Gaussian(centre, matrix_root("the inputs' covariance", given.cov, len(centre)))
    if kind == "multivariate_t_frozen":
        centre = validate.array("the inputs' loc", given.loc, max_ndim=1)
        root = matrix_root("the inputs' shape matrix", given.shape, len(centre))
        return Student(centre, root, validate.number("the inputs' df", given.df, above=0))
    raise InputError(
        "inputs must be a list of SciPy distributions, a dict of them by name, a frozen "
        "multivariate_normal or multivariate_t, or rarecore's StandardNormal, GaussianCopula, "
        f"Copula, Conditional, Transformed, Elliptical or Density, not {given!r:.80}."
    )


def _simplify(joined: JoinedMarginals) -> Inputs:
    """Return a `Gaussian` if all the marginals are normal, since more methods can take that."""
    if any(marginal.family != "norm" for marginal in joined.marginal_distributions):
        return joined
    centre, scales = np.array([marginal.parameters for marginal in joined.marginal_distributions]).T
    return Gaussian(centre, times(joined.root.T, scales).T)
