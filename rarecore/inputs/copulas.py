"""Inputs with given marginals: independent, or joined by a copula."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.inputs.constants import WithConstants
from rarecore.inputs.dependence import archimedean
from rarecore.inputs.dependence.correlations import normal_correlation
from rarecore.inputs.dependence.student import StudentScores
from rarecore.inputs.matrices import CORRELATION_TOLERANCE, matrix_root
from rarecore.inputs.named import (
    constants_of,
    entry_name,
    names_and_laws,
    random_columns_of,
    random_marginals,
)
from rarecore.inputs.univariate.check import check_resolved
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.inputs.univariate.marginals import Marginals
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError

# Each family's map to normal scores, and the parameter at which its inputs are independent
_ARCHIMEDEAN = {
    "clayton": (archimedean.clayton, 0.0),
    "gumbel": (archimedean.gumbel, 1.0),
    "frank": (archimedean.frank, 0.0),
}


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

    @property
    def has_discrete_input(self) -> bool:
        """Whether one of the marginals is discrete."""
        return any(marginal.discrete for marginal in self.marginal_distributions)

    def check_resolved(self, probability: float) -> None:
        """Check each distinct marginal."""
        distinct = {id(marginal): marginal for marginal in self.marginal_distributions}
        check_resolved(distinct.values(), probability)

    def from_latent(self, latent: Floats) -> Floats:
        """Correlate the normals, and transform each to its marginal."""
        return self._marginals(latent if self.root.ndim == 1 else latent @ self.root.T)


class CopulaMarginals(Inputs):
    """Marginals with any other copula: x_i = F_i^-1(Phi(z_i)), where z = scores(latent).

    Attributes:
        marginal_distributions: The distribution F_i of each input.
    """

    def __init__(
        self, marginals: Sequence[Univariate], scores: Callable[[Floats], Floats], latent_ndim: int
    ) -> None:
        self.marginal_distributions = marginals
        self.ndim = len(marginals)
        self._independent = JoinedMarginals(marginals, np.ones(len(marginals)))
        self._scores = scores
        self._latent_ndim = latent_ndim

    @property
    def latent_ndim(self) -> int:
        """One for each input, and for Student's copula one more."""
        return self._latent_ndim

    @property
    def has_discrete_input(self) -> bool:
        """Whether one of the marginals is discrete."""
        return self._independent.has_discrete_input

    def check_resolved(self, probability: float) -> None:
        """Check each distinct marginal."""
        self._independent.check_resolved(probability)

    def from_latent(self, latent: Floats) -> Floats:
        """Make the normals dependent, and transform each to its marginal."""
        with np.errstate(all="ignore"):  # Each formula is also computed where it is not chosen.
            scores = self._scores(latent)
        return self._independent.from_latent(scores)


@dataclass(frozen=True, eq=False)
class GaussianCopula(validate.Checked):
    """Inputs with the given marginals, whose normal scores are jointly Gaussian.

    The normal score of an input x with the distribution function F is Phi^-1(F(x)).

    Attributes:
        marginals: A list of SciPy distributions, or a dict of them by name. A plain number is a
            constant.
        correlation: A correlation matrix, which may be singular. It may leave out the constants.
        kind: What it is the correlation of. "normal" is that of the normal scores, "pearson" that
            of the inputs themselves (Nataf's model), and "spearman" that of their ranks.
    """

    marginals: Any
    correlation: Any
    kind: str = "normal"

    def __post_init__(self) -> None:
        validate.choice("kind", self.kind, ("normal", "pearson", "spearman"))
        names, laws = names_and_laws(self.marginals, "marginals")
        marginals = random_marginals(names, laws, "marginals")
        correlation = _as_matrix(self.correlation, names)
        among_random, root = _correlation_and_root(correlation, laws)
        if self.kind != "normal":
            labels = [entry_name("marginals", names, column) for column in random_columns_of(laws)]
            implied = normal_correlation(marginals, labels, among_random, self.kind)
            root = _implied_root(implied, self.kind)
        joined = JoinedMarginals(marginals, root)
        self._set(correlation=correlation, joined=joined, names=names, laws=laws)


@dataclass(frozen=True, eq=False)
class Copula(validate.Checked, WithConstants):
    """Inputs with the given marginals, joined by an Archimedean copula or by Student's.

    Under a Gaussian copula, extremes become independent as they grow rarer. Under Clayton's the
    inputs stay low together, under Gumbel's high together, and under Student's both.

    Attributes:
        marginals: A list of SciPy distributions, or a dict of them by name. A plain number is a
            constant.
        family: "clayton", "gumbel", "frank" or "student".
        parameter: For d random inputs, Clayton's theta is above -1 / (d - 1), and Gumbel's is at
            least 1. Frank's is at least 0, or any number if d is 2. Independence is 0, 1 and 0.
            For Student's copula it is the degrees of freedom.
        correlation: For Student's copula, the correlation matrix of the Student-t vector. It may
            be singular, and may leave out the constants.

    Example:
        >>> from scipy import stats
        >>> storm = rc.Copula({"wind": stats.gumbel_r(20, 3), "wave": stats.expon()}, "gumbel", 2)
    """

    marginals: Any
    family: str
    parameter: float
    _: KW_ONLY
    correlation: Any = None

    def __post_init__(self) -> None:
        validate.choice("family", self.family, (*_ARCHIMEDEAN, "student"))
        names, laws = names_and_laws(self.marginals, "marginals")
        marginals = random_marginals(names, laws, "marginals")
        if len(marginals) < 2:
            raise InputError("A Copula joins two or more random marginals. Give this one alone.")
        if self.family == "student":
            random = CopulaMarginals(marginals, self._student(names, laws), len(marginals) + 1)
        else:
            random = CopulaMarginals(marginals, self._archimedean(len(marginals)), len(marginals))
        self._set(_random=random, names=names, constants=constants_of(laws), ndim=len(laws))

    def _student(self, names: Sequence[str] | None, laws: list[Any]) -> StudentScores:
        """Check the arguments of Student's copula, and return its map to normal scores."""
        dof = validate.number("parameter, the degrees of freedom,", self.parameter, above=0)
        if self.correlation is None:
            raise InputError(
                "Student's copula needs correlation=, a matrix. Even with np.eye(d) its inputs "
                "are dependent."
            )
        correlation = _as_matrix(self.correlation, names)
        self._set(parameter=dof, correlation=correlation)
        return StudentScores(dof, _correlation_and_root(correlation, laws)[1])

    def _archimedean(self, dimension: int) -> Callable[[Floats], Floats]:
        """Check the arguments of an Archimedean copula, and return its map to normal scores."""
        title = f"{self.family.title()}'s copula"
        if self.correlation is not None:
            raise InputError(f"{title} takes no correlation, but only its parameter. Remove it.")
        scores, independence = _ARCHIMEDEAN[self.family]
        name = f"The parameter of {title} for {dimension} inputs"
        if self.family == "clayton":
            theta = validate.number(name, self.parameter, above=-1 / (dimension - 1))
        elif self.family == "frank" and dimension == 2:
            theta = validate.number(name, self.parameter)
        else:
            theta = validate.number(name, self.parameter, at_least=independence)
        self._set(parameter=theta)
        return np.asarray if theta == independence else functools.partial(scores, theta)


def _as_matrix(correlation: Any, names: Sequence[str] | None) -> Floats:
    """Return it as an array. A pandas frame's labels must agree with the order of named inputs."""
    labels = validate.text_labels(correlation)
    if names and labels:
        in_order = [name for name in names if name in labels]
        if labels != in_order or list(correlation.axes[-1]) != in_order:
            raise InputError(
                f"correlation has the labels {labels!r:.200}, but the inputs are "
                f"{list(names)!r:.200}. Put its rows and columns in that order, as "
                "correlation.loc[names, names] does."
            )
    return np.atleast_2d(validate.array("correlation", correlation, max_ndim=2))


def _correlation_and_root(correlation: Floats, laws: list[Any]) -> tuple[Floats, Floats]:
    """Return the checked correlation of the random inputs, and its square root."""
    columns = random_columns_of(laws)
    if correlation.shape == (len(laws), len(laws)):
        tied = correlation - np.diag(np.diag(correlation))
        if np.delete(tied, columns, axis=0).any() or np.delete(tied, columns, axis=1).any():
            raise InputError(
                "correlation joins a constant to another input. Give a constant the correlation 0 "
                "with each, or leave out its row and its column."
            )
        correlation = correlation[np.ix_(columns, columns)]
    root = matrix_root("correlation", correlation, len(columns))
    if abs(np.diag(correlation) - 1).max() > CORRELATION_TOLERANCE:
        raise InputError(
            "correlation must have ones on its diagonal. The marginals set the variances."
        )
    return correlation, root


def _implied_root(implied: Floats, kind: str) -> Floats:
    """Return the root of the normal scores' correlation that another kind implies."""
    try:
        return matrix_root("correlation", implied, len(implied))
    except InputError:
        raise InputError(
            f"No Gaussian copula has these {kind.title()} correlations. Each pair can have its "
            "own, but the matrix that they imply for the normal scores is not positive definite: "
            f"it has the eigenvalue {np.linalg.eigvalsh(implied)[0]:.2g}. Weaken the correlations, "
            'or give those of the normal scores, with kind="normal".'
        ) from None
