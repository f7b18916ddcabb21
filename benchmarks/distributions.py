"""Does every univariate distribution in SciPy's catalogue keep its probabilities as an input?

    python benchmarks/distributions.py [part of a name ...]

Each is tried with the parameters that SciPy's own tests use: in the classic and the newer
interface, as it is and moved by a shift and a scale. In each tail, events of probability near 0.1,
1e-4 and 1e-9 are judged in two ways:

- The transformed input crosses the threshold at a normal quantile, which gives the probability that
  every method estimates. That is compared with QUADPACK's integral of the density, or the sum of
  the masses, neither of which rarecore uses.
- `auto` estimates the rarest event in each tail, for the moved classic form.
"""

import math
import multiprocessing
import resource
import sys
import time
import warnings
from collections import Counter

import numpy as np
from _report import finish, target, verdict
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont, distdiscrete

import rarecore as rc
from rarecore.inputs.convert import as_inputs

PROBABILITIES = np.array([0.1, 1e-4, 1e-9])
SHIFT = -7.3
SCALE = 0.037
TOLERANCE = 1e-3  # Of the ratio to the true probability
CPU_SECONDS = 60  # For one form of one distribution. More counts as a hang.
FORMS = ("classic", "classic moved", "newer", "newer moved")


def catalogue():
    """Yield the name, the classic family and the shapes of each distribution."""
    for family, shapes in [*distcont, *distdiscrete]:
        if isinstance(family, str):
            yield f"{family}{tuple(shapes)}", getattr(stats, family), shapes
    yield "rv_histogram", stats.rv_histogram(([1, 0, 3, 2], [0, 1, 2, 4, 5]), density=False), ()
    yield "rv_discrete", stats.rv_discrete(values=([0.3, 0.9, 1.5], [0.9, 0.099, 0.001])), ()
    for name, shapes in (("norm", ()), ("uniform", ()), ("logistic", ()), ("binom", (40, 0.3))):
        yield f"built-in {name}", getattr(stats, name), shapes


def build(name, family, shapes, form):
    """Return the distribution with its shift and scale, or None if SciPy has no such form."""
    discrete = isinstance(family, stats.rv_discrete)
    shift, scale = (SHIFT, 1 if discrete else SCALE) if "moved" in form else (0, 1)
    built_in = {
        "built-in norm": stats.Normal,
        "built-in uniform": lambda: stats.Uniform(a=0, b=1),
        "built-in logistic": stats.Logistic,
        "built-in binom": lambda: stats.Binomial(n=40, p=0.3),
    }
    if "classic" in form:
        moves = {"loc": shift} if discrete else {"loc": shift, "scale": scale}
        return None if name in built_in else (family(*shapes, **moves), shift, scale)
    try:
        if name in built_in:
            given = built_in[name]()
        else:
            keys = (family.shapes or "").replace(",", " ").split()
            given = stats.make_distribution(family)(**dict(zip(keys, shapes, strict=True)))
        return (given * scale + shift if shift else given), shift, scale
    except (AttributeError, NotImplementedError, ValueError):
        return None


def true_tail(standard, x, upper, spread):
    """Return P(X >= x) or P(X <= x) for the distribution without its shift and scale."""
    low, high = (-math.pi, math.pi) if standard.dist.name == "vonmises" else standard.support()
    if hasattr(standard.dist, "xk"):
        atoms = standard.dist.xk
        return standard.dist.pk[atoms >= x - 1e-9 if upper else atoms <= x + 1e-9].sum()
    if not hasattr(standard, "pdf"):
        atoms = round(x) + (1 if upper else -1) * np.arange(20_000)
        return standard.pmf(atoms[(atoms >= low) & (atoms <= high)]).sum()
    end = high if upper else low
    sign = 1 if upper else -1
    if standard.dist.name == "levy_stable" and abs(x) > 1e3:
        # SciPy's density fails there. This is the leading term of the tail's series.
        alpha, beta = standard.args
        constant = math.gamma(alpha) * math.sin(math.pi * alpha / 2) / math.pi
        return constant * (1 + sign * beta) * abs(x) ** -alpha
    if standard.dist.name == "pearson3" and sign * standard.args[0] < 0:
        end = -2 / standard.args[0]  # SciPy gives its support as the whole line.
    if sign * (end - x) <= 0:
        return 0.0

    def integrand(t):
        """Return the density along the log distance from the end, or from x if there is none."""
        if math.isfinite(end):
            distance = abs(end - x) * math.exp(-t)
            height = standard.pdf(end - sign * distance) * distance
        else:
            height = standard.pdf(x + sign * spread * math.expm1(t)) * spread * math.exp(t)
        return height if math.isfinite(height) else 0.0

    total = 0.0
    for piece in ((0, 2), (2, 6), (6, 14), (14, 30), (30, 80)):
        part = integrate.quad(integrand, *piece, epsabs=1e-5 * total, epsrel=1e-5, limit=20)[0]
        total += part
        if part < 1e-4 * total:
            break
    return total


def crossing_probabilities(transform, thresholds, signs):
    """Return the probability that the transformed input reaches each threshold."""
    # From the median's other side to beyond the rarest event, and further only where needed
    inside = np.full(len(signs), -2.0)
    outside = np.full(len(signs), 8.0)
    inside[signs * transform(signs * inside) >= signs * thresholds] = -8.0
    for _ in range(20):
        middle = (inside + outside) / 2
        reached = signs * transform(signs * middle) >= signs * thresholds
        inside = np.where(reached, inside, middle)
        outside = np.where(reached, middle, outside)
    return special.ndtr(-outside)


def judge(name, family, shapes, form, known):
    """Return the outcome for one form, a remark, and the greatest error of a probability.

    `known` holds the thresholds without shift and scale and their true probabilities. The first
    form that runs fills it, and the others are judged on the same events.
    """
    built = build(name, family, shapes, form)
    if built is None:
        return "absent", "", 0.0
    given, shift, scale = built
    standard = family(*shapes)
    inputs = as_inputs([given])

    def transform(normals):
        return inputs.from_latent(normals[:, np.newaxis])[:, 0]

    signs = np.repeat([-1, 1], len(PROBABILITIES))
    nominal = np.tile(PROBABILITIES, 2)
    if not known:
        points = (transform(-signs * special.ndtri(nominal)) - shift) / scale
        spreads = abs(points - (points[0] + points[3]) / 2)
        tails = [true_tail(standard, *row) for row in zip(points, signs > 0, spreads, strict=True)]
        known.extend([points, np.array(tails)])
    points, truths = known
    thresholds = points * scale + shift
    found = crossing_probabilities(transform, thresholds, signs)
    errors = abs(found / truths - 1)
    if hasattr(standard, "pdf"):
        errors = np.maximum(errors, abs(truths / nominal - 1))
        # Near an end of the support, floats may be too coarse to state the event that precisely.
        low, high = standard.support()
        room = np.minimum(abs(points - low), abs(points - high))
        coarse = room * scale * TOLERANCE < 16 * np.spacing(abs(thresholds) + abs(shift))
        errors[coarse] = 0.0
    else:
        coarse = truths > 0.999  # The nearest event that the atoms allow is all but certain.
    for probability in truths[~coarse]:
        inputs.check_resolved(probability)
    if not errors.max() < TOLERANCE:
        return "wrong", f"{found} for {truths}", errors.max()

    for side in (slice(0, 3), slice(3, 6)) if form == "classic moved" else ():
        for index in np.arange(6)[side][~coarse[side]][-1:]:
            event = rc.StaticEvent(inputs, first, thresholds[index], below=bool(signs[index] < 0))
            result = rc.estimate(event, rc.Auto(relative_error=0.1), rng=int(index))
            allowed = 4 * result.std_error + TOLERANCE * truths[index]
            if not abs(result.estimate - truths[index]) <= allowed:
                outcome = "warned" if result.warnings else "wrong"
                return outcome, f"auto gives {result.estimate:.3g} for {truths[index]:.3g}", 0.0
    return "right", f"{coarse.sum()} events beyond floats" if coarse.any() else "", errors.max()


def first(x):
    return x[:, 0]


def work(pipe, *case):
    """Judge one form in a process of its own, which the system ends at the limit on CPU time."""
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
    warnings.simplefilter("ignore")
    try:
        outcome = judge(*case)
    except (rc.InputError, rc.ModelError) as error:
        outcome = ("refused" if "inputs[0]" in str(error) else "failed", str(error), 0.0)
    except Exception as error:
        outcome = ("failed", repr(error), 0.0)
    pipe.send((*outcome, time.process_time(), case[-1]))


def main():
    context = multiprocessing.get_context("fork")
    rc.estimate(rc.StaticEvent([stats.gamma(2)], first, 20), rng=0)  # Load all before forking.
    outcomes = Counter()
    seconds = []
    worst = 0.0
    for name, family, shapes in catalogue():
        if sys.argv[1:] and not any(part in name for part in sys.argv[1:]):
            continue
        known = []
        for form in FORMS:
            receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=work, args=(sender, name, family, shapes, form, known))
            process.start()
            sender.close()
            try:
                outcome, remark, error, cpu, known = receiver.recv()
            except EOFError:
                outcome, remark, error, cpu = "hung", "", 0.0, CPU_SECONDS
            process.join()
            if outcome != "absent":
                outcomes[outcome] += 1
                seconds.append(cpu)
                worst = max(worst, error)
                print(f"{name:.50}, {form}: {outcome} {error:.0e} {cpu:.1f} s {remark}", flush=True)
    total = outcomes.total()
    print(f"{total} cases: {dict(outcomes)}; the greatest error is {worst:.1e}")
    print(f"CPU seconds a case: median {np.median(seconds):.2f}, most {max(seconds):.0f}")
    target("Wrong, failed or hung", outcomes["wrong"] + outcomes["failed"] + outcomes["hung"], 0)
    share = outcomes["right"] / total
    verdict(f"Share that run and are right: {share:.1%} (at least 95%)", share >= 0.95)
    finish()


if __name__ == "__main__":
    main()
