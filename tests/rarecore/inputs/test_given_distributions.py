"""An input has the distribution that was given, however SciPy or a user describes it."""

import math

import numpy as np
import pytest
from scipy import special, stats

import rarecore as rc
from rarecore.inputs.convert import as_inputs
from tests.support.harness import assert_agrees

NORMALS = np.array([-6, -3.7, -1.3, 0.2, 1.3, 3.7, 6])


def first(x):
    return x[:, 0]


def values(given, normals=NORMALS):
    return as_inputs([given]).from_latent(np.array(normals, dtype=float)[:, np.newaxis])[:, 0]


def estimate(given, threshold, below=False):
    event = rc.StaticEvent([given], first, threshold, below=below)
    return rc.estimate(event, rc.Auto(relative_error=0.05), rng=0)


def own(base=stats.rv_continuous, a=None, b=None, **formulas):
    """Return a user's own subclass, with `pdf=f` as its `_pdf` and so on."""

    def method(formula):
        return lambda self, x: formula(x)

    methods = {f"_{name}": method(formula) for name, formula in formulas.items()}
    ends = {name: end for name, end in (("a", a), ("b", b)) if end is not None}
    return type("Own", (base,), {"__module__": __name__, **methods})(name="own", **ends)


def assert_tails(x, cdf, sf, normals=NORMALS):
    tails = np.where(normals > 0, sf(x), cdf(x))
    assert np.allclose(tails / special.ndtr(-abs(normals)), 1, rtol=1e-4, atol=0)


def test_listed_atoms_keep_their_values_and_masses():
    listed = stats.rv_discrete(values=([0.3, 0.9, 1.5], [0.9, 0.099, 0.001]))
    assert values(listed, [0, 2, 4]).tolist() == [0.3, 0.9, 1.5]
    assert values(listed(loc=0.1), [0, 2, 4]).tolist() == [0.3 + 0.1, 0.9 + 0.1, 1.5 + 0.1]
    assert_agrees(estimate(listed, 0.85), 0.1, cap=0.06)


def test_a_shifted_lattice_keeps_its_masses():
    shifted = stats.binom(10, 0.3, loc=0.3)
    assert (values(shifted) == values(stats.binom(10, 0.3)) + 0.3).all()
    mean = rc.estimate(rc.Expectation([shifted], first), rc.MonteCarlo(samples=10_000), rng=0)
    assert_agrees(mean, 3.3, cap=0.01)


def test_a_heavy_discrete_tail_goes_on_beyond_the_table():
    x = values(stats.zipf(2.0), [5.0, 7.0])
    assert np.allclose(special.zeta(2, x) / special.zeta(2) / special.ndtr([-5, -7]), 1, 1e-5, 0)


def test_an_isolated_atom_of_a_users_pmf_is_found():
    rare = own(stats.rv_discrete, pmf=lambda k: (k == 0) * (1 - 1e-9) + (k == 5000) * 1e-9)
    assert values(rare, [0, 5.9, 6.1]).tolist() == [0, 0, 5000]


def test_a_normal_that_is_truncated_far_out():
    threshold = stats.norm.isf(stats.norm.sf(8) * (1 - 1e-4))
    far = stats.truncate(stats.Normal(), lb=8)
    assert_agrees(estimate(far, threshold, below=True), 1e-4, cap=0.06)
    exact = stats.truncnorm(-np.inf, -40)
    normals = NORMALS[:-1]  # The last quantile is a few thousand floats from -40.
    x = values(stats.truncate(stats.Normal(), ub=-40), normals)
    assert_tails(x, exact.cdf, exact.sf, normals)


def test_a_sliver_of_a_wide_uniform():
    sliver = stats.truncate(stats.Uniform(a=0, b=1e12), 0.25, 2)
    assert_agrees(estimate(sliver, 2 - 1.75e-5), 1e-5, cap=0.06)


@pytest.mark.parametrize(
    "given",
    [stats.truncate(stats.Uniform(a=-1e15, b=1e15), 0, 1), stats.truncnorm(0, 1e-9, scale=1e9)],
    ids=["uniform", "normal"],
)
def test_slivers_whose_mass_is_lost_in_rounding(given):
    assert_tails(values(given), lambda x: x, lambda x: 1 - x)


def test_a_tail_below_the_least_float_is_no_reason_to_refuse():
    inputs = as_inputs([stats.gamma(0.01)])
    inputs.check_resolved(1e-9)
    assert_tails(values(stats.gamma(0.01), [6]), np.ones_like, stats.gamma(0.01).sf, NORMALS[-1:])


def test_an_angle_lies_on_one_turn():
    assert_agrees(estimate(stats.vonmises(8), 2.5), stats.vonmises(8).cdf(-2.5), cap=0.06)
    assert np.allclose(values(stats.vonmises(2, loc=3), [-30, 0, 30]), 3 + np.pi * np.r_[-1:2])


def test_a_users_angle_whose_cdf_goes_on_past_one_turn():
    def cdf(x):
        return (x + np.pi + 0.5 * np.sin(x)) / (2 * np.pi)

    cardioid = own(pdf=lambda x: (1 + 0.5 * np.cos(x)) / (2 * np.pi), cdf=cdf)
    assert_tails(values(cardioid), cdf, lambda x: cdf(-x))


@pytest.mark.parametrize("density", [{}, {"pdf": lambda x: 0.1 * np.exp(-x)}], ids=["cdf", "both"])
def test_a_load_that_is_mostly_zero(density):
    load = own(a=0, cdf=lambda x: 1 - 0.1 * np.exp(-x), **density)
    assert values(load, [-9, 0, 1.28]).tolist() == [0, 0, 0]
    assert_agrees(estimate(load, 10), 0.1 * math.exp(-10), cap=0.06)


def test_atoms_inside_and_at_the_top_keep_their_values():
    capped = own(a=0, b=12, cdf=lambda x: 0.5 * (x > 0.3) - 0.5 * np.expm1(-x))
    assert values(capped, [-1, 0, 4.6, 9]).tolist() == [0.3, 0.3, 12, 12]


def test_a_rare_atom_that_the_density_leaves_out():
    spiked = own(
        a=0,
        pdf=lambda x: (1 - 1e-9) * np.exp(-x),
        cdf=lambda x: -(1 - 1e-9) * np.expm1(-x) + 1e-9 * (x >= 50),
    )
    assert values(spiked, [6.5]).tolist() == [50]


@pytest.mark.parametrize(
    "formula", [{"pdf": lambda x: x * np.exp(-x)}, {"cdf": stats.gamma(2).cdf}], ids=["pdf", "cdf"]
)
def test_one_formula_is_enough(formula):
    assert_agrees(estimate(own(a=0, **formula), 20), 21 * math.exp(-20), cap=0.06)


TWO_MODES = stats.Mixture(
    [stats.Normal(mu=0, sigma=1), stats.Normal(mu=300, sigma=0.5)], weights=[1 - 1e-6, 1e-6]
)


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (own(pdf=stats.norm(5000, 2).pdf), stats.norm(5000, 2)),
        (own(logpdf=stats.t(1.5).logpdf), stats.t(1.5)),
        (own(a=0, pdf=stats.gamma(0.3).pdf)(scale=1e-9), stats.gamma(0.3, scale=1e-9)),
        (own(pdf=lambda x: math.exp(-x) if x > 0 else 0.0), stats.expon()),
        (own(a=0, sf=lambda x: np.exp(-x * x)), stats.weibull_min(2)),
        (own(ppf=special.logit), stats.logistic()),
        (own(pdf=stats.norm.pdf, cdf=special.ndtr, ppf=special.logit), stats.norm()),
        (stats.make_distribution(stats.lomax)(c=3), stats.lomax(3)),
    ],
    ids=["far", "heavy", "singular", "scalar", "sf", "ppf", "wrong ppf", "newer"],
)
def test_other_descriptions(given, exact):
    assert_tails(values(given), exact.cdf, exact.sf)


def test_a_rare_distant_mode_of_a_density_is_found():
    assert_tails(values(own(pdf=TWO_MODES.pdf)), TWO_MODES.cdf, TWO_MODES.ccdf)


def test_a_mode_too_narrow_for_the_integral_is_taken_from_the_cdf():
    parts = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=12345, sigma=1e-3)]
    spiked = stats.Mixture(parts, weights=[1 - 1e-6, 1e-6])
    assert_tails(values(spiked), spiked.cdf, spiked.ccdf)


def test_a_radius_from_a_density_alone():
    inputs = rc.Elliptical(own(a=0, pdf=lambda r: r * np.exp(-r * r / 2)), np.eye(2))
    result = rc.estimate(rc.HalfSpaceUnion(inputs, [[1, 0]], 9), rc.Directional(), rng=0)
    assert_agrees(result, stats.norm.sf(9), cap=0.06)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (own(a=0, pdf=lambda x: np.exp(-x / 2)), "integral is 2, not 1. Normalise"),
        (own(pdf=stats.norm.pdf, cdf=special.expit), "describe different distributions"),
        (own(cdf=lambda x: 0.9 * special.ndtr(x)), "cdf that does not reach 1"),
        (own(stats.rv_discrete, pmf=lambda k: 0.5 ** (k + 3)), "add up to 0.25, not 1"),
        (own(), "Define its _pdf or its _cdf"),
    ],
)
def test_what_is_no_distribution_is_refused_by_name(given, message):
    with pytest.raises(rc.InputError, match=rf"inputs\[0\] \(own\).*{message}"):
        rc.StaticEvent([given], first, 1)


def test_a_tail_that_rounds_off_supports_no_estimate_below_its_rounding():
    rounded = as_inputs([own(cdf=special.ndtr)])
    rounded.check_resolved(1e-12)
    with pytest.raises(rc.ModelError, match=r"\(own\) cannot resolve its upper tail.*logsf"):
        rounded.check_resolved(1e-18)
    as_inputs([own(cdf=special.ndtr, pdf=stats.norm.pdf)]).check_resolved(1e-100)


def test_a_smooth_random_field():
    places = np.linspace(0, 1, 50)
    correlation = np.exp(-((np.subtract.outer(places, places) / 0.3) ** 2))
    truth = stats.norm.sf(3 / math.sqrt(correlation.mean()))
    copula = rc.GaussianCopula([stats.norm()] * 50, correlation)
    event = rc.StaticEvent(copula, lambda x: x.mean(axis=1), 3)
    assert_agrees(rc.estimate(event, rc.Auto(relative_error=0.05), rng=0), truth, cap=0.06)
    field = stats.multivariate_normal(cov=correlation, allow_singular=True)
    exact = rc.estimate(rc.HalfSpaceUnion(field, np.full((1, 50), 0.02), 3), rng=0)
    assert math.isclose(exact.estimate, truth, rel_tol=1e-9)


def test_a_correlation_of_one_makes_inputs_equal():
    copula = rc.GaussianCopula([stats.expon()] * 3, [[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]])
    x = as_inputs(copula).from_latent(np.random.default_rng(0).standard_normal((9, 3)))
    assert (x[:, 0] == x[:, 1]).all()
    event = rc.StaticEvent(copula, lambda x: x[:, 0] + x[:, 1], 20)
    assert_agrees(rc.estimate(event, rc.Auto(relative_error=0.05), rng=0), math.exp(-10), cap=0.06)


def test_a_normal_input_may_be_constant():
    given = stats.multivariate_normal([1, 2], np.diag([4, 0]), allow_singular=True)
    assert as_inputs(given).from_latent(np.ones((1, 2))).tolist() == [[3, 2]]


def test_an_estimate_beyond_what_a_tail_resolves_is_refused():
    event = rc.StaticEvent([own(cdf=special.ndtr), stats.norm()], lambda x: x.sum(axis=1), 13)
    with pytest.raises(rc.ModelError, match="cannot resolve its upper tail"):
        rc.estimate(event, rc.SubsetSimulation(particles=100), rng=0)
