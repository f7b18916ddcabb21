"""Each covered draw is the quantile of its law at Phi(z), in NumPy and in compiled code."""

import numpy as np
import pytest
from scipy import special, stats

import rarecore as rc
from rarecore.paths.draws import laws
from rarecore.paths.draws.generator import LatentGenerator
from rarecore.paths.draws.model import LatentModel, find_layout
from rarecore.paths.draws.sites import RefusedDrawError, SlotSource

Z = np.concatenate([np.linspace(-11, 11, 89) + 0.013, [-13.0, 13.0]])

# Each method, its parameters, and SciPy's law. The compiled step below draws them in this order.
CASES = [
    ("random", (), stats.uniform()),
    ("uniform", (0.0, 3.0), stats.uniform(0, 3)),
    ("standard_normal", (), stats.norm()),
    ("normal", (1.0, 2.0), stats.norm(1, 2)),
    ("lognormal", (1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    ("standard_exponential", (), stats.expon()),
    ("exponential", (2.0,), stats.expon(scale=2)),
    ("standard_gamma", (0.3,), stats.gamma(0.3)),
    ("gamma", (40.0, 2.0), stats.gamma(40, scale=2)),
    ("chisquare", (3.0,), stats.chi2(3)),
    ("beta", (0.5, 30.0), stats.beta(0.5, 30)),
    ("f", (3.0, 7.0), stats.f(3, 7)),
    ("standard_t", (2.5,), stats.t(2.5)),
    ("standard_cauchy", (), stats.cauchy()),
    ("laplace", (1.0, 2.0), stats.laplace(1, 2)),
    ("logistic", (1.0, 2.0), stats.logistic(1, 2)),
    ("pareto", (2.0,), stats.lomax(2)),
    ("power", (3.0,), stats.powerlaw(3)),
    ("rayleigh", (2.0,), stats.rayleigh(scale=2)),
    ("weibull", (0.7,), stats.weibull_min(0.7)),
    ("triangular", (0.0, 1.0, 4.0), stats.triang(0.25, 0, 4)),
    ("geometric", (0.01,), stats.geom(0.01)),
    ("poisson", (2.5,), stats.poisson(2.5)),
    ("binomial", (1000, 0.3), stats.binom(1000, 0.3)),
    ("negative_binomial", (2.5, 0.2), stats.nbinom(2.5, 0.2)),
]
MORE_CASES = [
    ("gumbel", (1.0, 2.0), stats.gumbel_r(1, 2)),
    ("standard_gamma", (1e5,), stats.gamma(1e5)),
    ("poisson", (1e-9,), stats.poisson(1e-9)),
    ("poisson", (90.0,), stats.poisson(90)),
    ("poisson", (1e4,), stats.poisson(1e4)),
    ("binomial", (1, 1e-12), stats.binom(1, 1e-12)),
    ("binomial", (5, 0.999), stats.binom(5, 0.999)),
    ("binomial", (10**9, 1e-9), stats.binom(10**9, 1e-9)),
    ("negative_binomial", (0.01, 1e-4), stats.nbinom(0.01, 1e-4)),
]


class Given(SlotSource):
    """Serves the given latent variables to any draw."""

    def latent(self, name, shape):
        return self.z.reshape(shape).copy()


def generator(z):
    return LatentGenerator(Given({}, z, np.random.default_rng(0)))


def assert_quantiles(values, law, z=Z):
    """Phi(z) must lie between the nearer tail's probabilities just beside each value."""
    if hasattr(law, "pmf"):
        below, above = values - 1, values
    else:
        below, above = values - 1e-8 * abs(values), values + 1e-8 * abs(values)
    tail = special.ndtr(-abs(z))
    least = np.where(z > 0, law.sf(above), law.cdf(below))
    greatest = np.where(z > 0, law.sf(below), law.cdf(above))
    assert z[~((least <= tail * (1 + 1e-8)) & (tail * (1 - 1e-8) <= greatest))].tolist() == []


def test_every_law_has_a_case():
    assert {name for name, _, _ in CASES + MORE_CASES} == set(laws.QUANTILES) - set(laws.PAIRED)


@pytest.mark.parametrize(("name", "parameters", "law"), CASES + MORE_CASES)
def test_numpy_draws_are_quantiles(name, parameters, law):
    method = getattr(generator(Z), name)
    values = method(*parameters, size=len(Z))
    assert values.dtype == getattr(np.random.default_rng(0), name)(*parameters, size=1).dtype
    assert_quantiles(values, law)
    if parameters:
        assert_quantiles(method(*(np.full(len(Z), value) for value in parameters)), law)


@rc.compiled
def draw_all(x, t, rng, params):
    x[0], x[1], x[2] = rng.random(), rng.uniform(0, 3), rng.standard_normal()
    x[3], x[4] = rng.normal(1, scale=2.0), rng.lognormal(1.0, 0.5)
    x[5], x[6] = rng.standard_exponential(), rng.exponential(2.0)
    x[7], x[8], x[9] = rng.standard_gamma(0.3), rng.gamma(40, 2.0), rng.chisquare(3)
    x[10], x[11], x[12] = rng.beta(0.5, 30), rng.f(3, 7), rng.standard_t(2.5)
    x[13], x[14], x[15] = rng.standard_cauchy(), rng.laplace(1, 2), rng.logistic(1, 2)
    x[16], x[17], x[18], x[19] = rng.pareto(2), rng.power(3), rng.rayleigh(2), rng.weibull(0.7)
    x[20], x[21], x[22] = rng.triangular(0, 1, 4), rng.geometric(0.01), rng.poisson(2.5)
    x[23], x[24] = rng.binomial(1000, 0.3), rng.negative_binomial(2.5, 0.2)
    x[25] = rng.integers(2, 7, endpoint=True)
    x[26] = rng.normal(1.0, 2.0, size=(2, 1))[1, 0]
    x[27] = rng.wald(2.0, 3.0) + rng.noncentral_chisquare(3.0, 2.0)
    return x


@pytest.mark.slow
def test_compiled_draws_are_quantiles():
    chain = rc.MarkovChain(np.zeros(28), draw_all)
    spec = rc.TerminalEvent(chain, lambda x, t: x[:, 0], 2, horizon=3).event_spec("score")
    rng = np.random.Generator(np.random.SFC64(0))
    layout, _ = find_layout(spec, rng)
    assert (layout.step_slots, layout.plain) == (32, ())
    z = np.column_stack([rng.permutation(Z) for _ in range(32)])
    x = LatentModel(spec, layout).step(np.zeros((len(Z), 28)), np.zeros(len(Z), int), z, rng)
    for slot, (_, _, law) in enumerate([*CASES, ("integers", (), stats.randint(2, 8))]):
        assert_quantiles(x[:, slot], law, z[:, slot])
    assert x[:, 0].max() < 1
    assert_quantiles(x[:, 26], stats.norm(1, 2), z[:, 27])
    wald = generator(z[:, 28:30]).wald(2, 3, len(Z))
    chi_square = generator(z[:, 30:]).noncentral_chisquare(3, 2, len(Z))
    np.testing.assert_allclose(x[:, 27], wald + chi_square, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "law"),
    [("wald", stats.invgauss(2 / 3, scale=3)), ("noncentral_chisquare", stats.ncx2(2, 3))],
)
def test_draws_from_a_pair_of_slots(name, law):
    z = np.random.default_rng(0).standard_normal((20_000, 2))
    assert stats.kstest(getattr(generator(z), name)(2, 3, len(z)), law.cdf).pvalue > 1e-3


def test_vector_draws_have_their_marginal_laws():
    z = np.random.default_rng(0).standard_normal((20_000, 3))
    shares = generator(z).dirichlet([0.5, 2, 3], len(z))
    assert stats.kstest(shares[:, 1], stats.beta(2, 3.5).cdf).pvalue > 1e-3
    p = np.array([0.2, 0.0, 0.5, 0.3])
    counts = generator(z).multinomial(10, p, len(z))
    assert (counts.sum(axis=1) == 10).all()
    assert (abs(counts.mean(axis=0) - 10 * p) <= 4 * np.sqrt(10 * p * (1 - p) / len(z))).all()
    covariance = [[2, 1, 0], [1, 2, 0], [0, 0, 1]]
    factor = generator(np.eye(3)).multivariate_normal(np.zeros(3), covariance, 3)
    np.testing.assert_allclose(factor.T @ factor, covariance, atol=1e-12)


def test_the_rarest_category_lies_in_the_upper_tail():
    z = -special.ndtri(np.array([1 - 1e-12, 0.31, 0.29, 1.1e-15, 0.9e-15, 1e-40]))
    chosen = generator(z).choice(list("abcd"), len(z), p=[0.3, 1e-15, 0.0, 0.7])
    assert "".join(chosen) == "ddaabb"
    assert_quantiles(generator(Z).choice(5, len(Z)), stats.randint(0, 5))
    with pytest.raises(ValueError, match="sum to 1"):
        generator(z).choice(2, len(z), p=[0.5, 0.6])


def test_types_and_buffers():
    rng = generator(Z)
    assert np.random.default_rng(rng) is rng
    assert rng.random(len(Z)).max() < 1
    single = rng.random(len(Z), dtype=np.float32)
    assert single.dtype == np.float32
    assert single.max() < 1
    out = np.empty(len(Z))
    assert rng.standard_normal(out=out) is out
    assert (out == Z).all()
    small = rng.integers(-3, 3, size=len(Z), dtype=np.int8, endpoint=True)
    assert small.dtype == np.int8
    assert_quantiles(small, stats.randint(-3, 4))
    assert isinstance(generator(np.array([0.5])).poisson(3), int)
    with pytest.raises(ValueError, match="not compatible"):
        rng.normal(np.zeros((2, 1)), size=len(Z))


@pytest.mark.parametrize("name", [name for name in laws.QUANTILES if laws.signature_of(name)[1]])
def test_edge_parameters_are_treated_as_numpy_treats_them(name):
    n_parameters = len(laws.signature_of(name)[1])
    z = np.full(2 if name in laws.PAIRED else 1, 0.3)
    for index in np.ndindex(*[3] * n_parameters):
        parameters = [(-1, 0, 1)[i] for i in index]
        try:
            expected = getattr(np.random.default_rng(0), name)(*parameters, size=200)
        except ValueError:
            with pytest.raises(RefusedDrawError, match=name):
                getattr(generator(z), name)(*parameters, size=1)
            continue
        with np.errstate(all="ignore"):
            (value,) = getattr(generator(z), name)(*parameters, size=1)
        assert expected.min() <= value <= expected.max()
