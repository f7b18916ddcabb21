"""Inputs with given marginals: independent, or joined by a Gaussian copula."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.inputs.matrices import root_of
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.inputs.univariate.marginals import Marginals, laws_of
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError


class Joined(Inputs):
    """`root` is that of the normals' correlation: lower triangular, or a vector of ones."""

    def __init__(self, laws: Sequence[Univariate], root: Floats) -> None:
        self.marginal_distributions, self.root, self.ndim = laws, root, len(laws)
        self._marginals = Marginals(laws)

    def from_latent(self, latent: Floats) -> Floats:
        return self._marginals(latent if self.root.ndim == 1 else latent @ self.root.T)


@dataclass(frozen=True, eq=False)
class GaussianCopula(validate.Checked):
    """Inputs with the given marginals, whose normal scores are jointly Gaussian.

    Attributes:
        marginals: A list of SciPy distributions.
        correlation: That of the normal scores, which is not quite that of the inputs. For a rank
            correlation r, give 2 sin(pi r / 6).
    """

    marginals: Any
    correlation: Any

    def __post_init__(self) -> None:
        laws = laws_of(self.marginals, "marginals")
        correlation = np.atleast_2d(validate.array("correlation", self.correlation, max_ndim=2))
        root = root_of("correlation", correlation, len(laws))
        if abs(np.diag(correlation) - 1).max() > 1e-8:
            raise InputError(
                "correlation must have ones on its diagonal. The marginals set the variances."
            )
        self._set(correlation=correlation, _joined=Joined(laws, root))
