"""The calibration of `auto` on problems that are drawn at random, and have exact answers.

A seed fixes a problem's parameters, dimension, scales and rarity, so nothing can be tuned to a
list. The seeds take the families in turn. Each problem is run at 10% and at 2%. To see one run
again, call `measure(family, seed, precision)`, or `draw(family, seed)` for its problem.

Jump processes, mean times and long-run shares are a suite of their own: `drawn.py jumps`.
"""

import argparse
import collections
import math
import multiprocessing
import warnings
import zlib
from dataclasses import dataclass

import _drawn_dependent
import _drawn_jumps
import _drawn_paths
import _drawn_systems
import _drawn_vectors
import numpy as np
from _drawn_exact import log_uniform
from _report import aim, finish, target, verdict
from threadpoolctl import threadpool_limits

import rarecore as rc

PATHS = {family.__name__: family for family in _drawn_paths.FAMILIES}
VECTORS = {family.__name__: family for family in _drawn_vectors.FAMILIES}
VECTORS |= {family.__name__: family for family in _drawn_dependent.FAMILIES}
VECTORS |= {family.__name__: family for family in _drawn_systems.FAMILIES}
FAMILIES = PATHS | VECTORS
JUMPS = _drawn_jumps.FAMILIES
PRECISIONS = (0.1, 0.02)
MAX_EVALUATIONS = 20_000_000


def draw(family, seed, rarities=(1e-12, 1e-3)):
    """Return a problem of the named family, and its true answer. Its rarity is within `rarities`.

    The rarity is the answer itself, unless the family returns it as a third value, as it must for a
    mean time.

    A family may miss the rarity that it aims at, as when its levels are whole numbers. It is then
    drawn again if that puts it out of range.
    """
    rng = np.random.default_rng([zlib.crc32(family.encode()), seed])
    while True:
        drawn = (FAMILIES | JUMPS)[family](rng, float(log_uniform(rng, *rarities)))
        if rarities[0] <= drawn[-1] <= rarities[1]:
            return drawn[0], float(drawn[1])


@dataclass(frozen=True)
class Outcome:
    """One run, held against the truth.

    Attributes:
        family: The name of the problem's family.
        seed: The seed of the problem.
        precision: The relative error that was asked for.
        ratio: The estimate over the truth.
        distance: The estimate less the truth, in the run's own standard errors.
        covers: Whether its 95% interval holds the truth.
        warnings: The names of its warnings.
        method: The method that `auto` chose.
        evaluations: Its model calls or steps.
        cpu_seconds: Its processor time.
    """

    family: str
    seed: int
    precision: float
    ratio: float
    distance: float
    covers: bool
    warnings: tuple[str, ...]
    method: str
    evaluations: int
    cpu_seconds: float

    def __str__(self):
        return (
            f"{self.family} {self.seed} at {self.precision:.0%}, {self.ratio:.3f} of the truth, "
            f"{self.distance:+.1f} standard errors, by {self.method}"
        )


def measure(family, seed, precision):
    """Run `auto` on a drawn problem. Each precision has its own random numbers."""
    problem, truth = draw(family, seed)
    method = rc.Auto(relative_error=precision, max_evaluations=MAX_EVALUATIONS)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.filterwarnings("ignore", "rarecore")
        result = rc.estimate(
            problem, method, rng=zlib.crc32(f"{family} {seed} {precision}".encode())
        )
    # A run may be exact, with no error at all. Rounding must not count against it.
    rounding = 1e-9 * truth
    low, high = result.interval()
    return Outcome(
        family,
        seed,
        precision,
        ratio=result.estimate / truth,
        distance=(result.estimate - truth) / math.hypot(result.std_error, rounding),
        covers=bool(low - rounding <= truth <= high + rounding),
        warnings=tuple(warning.name.lower() for warning in result.warnings),
        method=str(result.tables["auto"]["chosen_method"]),
        evaluations=result.evaluations,
        cpu_seconds=result.cpu_seconds,
    )


@dataclass(frozen=True)
class Summary:
    """The figures of a group of runs. Those of its quiet runs are NaN if all warn."""

    outcomes: list[Outcome]

    @property
    def quiet(self):
        return [outcome for outcome in self.outcomes if not outcome.warnings]

    @property
    def warned(self):
        return 1 - len(self.quiet) / len(self.outcomes)

    @property
    def coverage(self):
        return np.mean([outcome.covers for outcome in self.quiet] or math.nan)

    @property
    def mean_distance(self):
        return np.mean([outcome.distance for outcome in self.quiet] or math.nan)

    @property
    def worst(self):
        return max(self.quiet, key=lambda outcome: abs(outcome.distance), default=None)

    def __str__(self):
        names = collections.Counter(name for each in self.outcomes for name in each.warnings)
        listed = ", ".join(f"{name} {count}" for name, count in names.most_common())
        evaluations, seconds = np.median([(o.evaluations, o.cpu_seconds) for o in self.outcomes], 0)
        return (
            f"{len(self.outcomes)} runs; {self.warned:.1%} warn{f' ({listed})' if names else ''}; "
            f"{self.coverage:.1%} of the others cover; mean error {self.mean_distance:+.2f} "
            f"standard errors; medians of {evaluations:.2g} evaluations and {seconds:.2f} s\n"
            f"    worst quiet run: {self.worst}"
        )


def report(outcomes):
    """Print the figures of each family, of each precision and of all runs, and the verdicts."""
    names = dict.fromkeys(outcome.family for outcome in outcomes)
    families = {name: Summary([o for o in outcomes if o.family == name]) for name in names}
    precisions = {
        f"at {precision:.0%}": Summary([o for o in outcomes if o.precision == precision])
        for precision in PRECISIONS
    }
    whole = Summary(outcomes)
    for name, summary in (families | precisions | {"all": whole}).items():
        print(f"{name}: {summary}")
    for name, summary in precisions.items():
        aim(f"{name}, the share that warn", summary.warned, 0.05)
        verdict(f"{name}, coverage: {summary.coverage:.1%} (93% or more)", summary.coverage >= 0.93)
        aim(f"{name}, coverage", summary.coverage, 0.97)  # Wider intervals are only wasteful.
        target(
            f"{name}, the size of the mean error in standard errors",
            abs(summary.mean_distance),
            0.2,
        )
    low = [name for name, summary in families.items() if not summary.coverage >= 0.9]
    verdict(f"families that cover in under 90%: {', '.join(low) or 'none'}", not low)
    worst = abs(whole.worst.distance) if whole.worst else math.nan
    target("the worst quiet run, in standard errors", worst, 5)


def main():
    groups = {"paths": PATHS, "vectors": VECTORS, "jumps": JUMPS}
    groups |= {name: [name] for name in FAMILIES | JUMPS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "families", nargs="*", help=f"any of {', '.join(groups)}; by default paths and vectors"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--problems", type=int, default=2000, help="in all the families together")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--each", action="store_true", help="print each run as it ends")
    options = parser.parse_args()
    if unknown := set(options.families) - set(groups):
        parser.error(f"no family is named {', '.join(sorted(unknown))}; see --help")
    names = [name for group in options.families or FAMILIES for name in groups[group]]
    seeds = range(options.first_seed, options.first_seed + options.problems)
    runs = [(names[seed % len(names)], seed, each) for seed in seeds for each in PRECISIONS]
    outcomes = []
    with multiprocessing.Pool(options.processes) as pool:
        for outcome in pool.imap(_measure, runs):
            outcomes.append(outcome)
            if options.each:
                cost = f"{outcome.evaluations:.2g} evaluations, {outcome.cpu_seconds:.2f} s"
                print(outcome, cost, *outcome.warnings, sep="; ", flush=True)
    report(outcomes)
    finish()


def _measure(run):
    """Call `measure`, and name the run in any error."""
    try:
        return measure(*run)
    except Exception as error:
        error.add_note(f"In measure{run}")
        raise


if __name__ == "__main__":
    main()
