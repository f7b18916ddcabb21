"""Inputs with given marginals: independent, or joined by a Gaussian copula."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.inputs.matrices import CORRELATION_TOLERANCE, matrix_root
from rarecore.inputs.univariate.check import check_resolved
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.inputs.univariate.marginals import Marginals, as_univariates
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError


class JoinedMarginals(Inputs):
    """Marginals with a Gaussian copula: x_i = F_i^-1(Phi(z_i)), where z = root @ latent.

    This is the Nataf transform.

    Attributes:
        marginal_distributions: The distribution F_i of each input.
        root: A square root of the correlation of z, or a vector of ones for independent inputs.
    """

    def __init__(self, marginals: Sequence[Univariate], root: Floats) -> None:
        self.marginal_distributions = marginals
        self.root = root
        self.ndim = len(marginals)
        self._marginals = Marginals(marginals)

    def check_resolved(self, probability: float) -> None:
        """Check each distinct marginal."""
        distinct = {id(marginal): marginal for marginal in self.marginal_distributions}
        check_resolved(distinct.values(), probability)

    def from_latent(self, latent: Floats) -> Floats:
        """Correlate the normals, and transform each to its marginal."""
        return self._marginals(latent if self.root.ndim == 1 else latent @ self.root.T)


@dataclass(frozen=True, eq=False)
class GaussianCopula(validate.Checked):
    """Inputs with the given marginals, whose normal scores are jointly Gaussian.

    The normal score of an input x with the distribution function F is Phi^-1(F(x)).

    Attributes:
        marginals: A list of SciPy distributions.
        correlation: The correlation matrix of the normal scores, which is not quite that of the
            inputs. For a Spearman rank correlation r, give 2 sin(pi r / 6). It may be singular.
    """

    marginals: Any
    correlation: Any

    def __post_init__(self) -> None:
        marginals = as_univariates(self.marginals, "marginals")
        correlation = np.atleast_2d(validate.array("correlation", self.correlation, max_ndim=2))
        root = matrix_root("correlation", correlation, len(marginals))
        if abs(np.diag(correlation) - 1).max() > CORRELATION_TOLERANCE:
            raise InputError(
                "correlation must have ones on its diagonal. The marginals set the variances."
            )
        self._set(correlation=correlation, joined=JoinedMarginals(marginals, root))
