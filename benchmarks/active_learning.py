"""The calls and the coverage of `active_learning` at 5%.

    active_learning.py rows      the limit states of `_costly_problems.py`, and four_branch at 2
    active_learning.py batches   the same with batches of 8, beside single calls
    active_learning.py drawn     drawn problems of up to 10 inputs, and scores that are not smooth

The calls include the six with which a simulator is checked.
"""

import argparse
import itertools
import multiprocessing
import warnings
import zlib
from dataclasses import dataclass

import _drawn_rough
import _drawn_vectors
import numpy as np
from _costly_problems import ROWS, Row
from _coverage import Coverage
from _drawn_exact import log_uniform
from _report import aim, finish, remark, verdict

import rarecore as rc

CHECK_CALLS = 6
MAX_INPUTS = 10
FAMILIES = {family.__name__: family for family in _drawn_vectors.FAMILIES + _drawn_rough.FAMILIES}
FAR_BRANCHES = rc.models.four_branch(2)
PROBLEMS = ROWS | {"four_branch at 2": Row(FAR_BRANCHES, FAR_BRANCHES.reference, 0, 0)}


def draw(family, seed):
    """Return the seed's first problem that is small and rare enough, and its truth."""
    for attempt in itertools.count():
        rng = np.random.default_rng([zlib.crc32(family.encode()), seed, attempt])
        problem, truth = FAMILIES[family](rng, float(log_uniform(rng, 1e-12, 1e-3)))
        if problem.ndim <= MAX_INPUTS and 1e-12 <= truth <= 1e-3:
            return problem, float(truth)


@dataclass(frozen=True)
class Job:
    """One run, on a named problem or on a family's problem of that seed."""

    name: str
    seed: int
    batch: int = 1
    budget: int = 1000

    def __call__(self):
        problem, truth = (
            PROBLEMS[self.name][:2] if self.name in PROBLEMS else draw(self.name, self.seed)
        )
        method = rc.ActiveLearning(batch=self.batch, max_evaluations=self.budget)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "rarecore")
            return rc.estimate(problem, method, rng=self.seed), truth, problem.ndim


def run_all(pool, jobs):
    return [result for result, _, _ in pool.map(Job.__call__, jobs, 1)]


def calls_of(results):
    return np.array([result.evaluations + CHECK_CALLS for result in results])


def rows(pool, seeds, options):
    fewer = 0
    for name, row in PROBLEMS.items():
        results = run_all(pool, [Job(name, seed) for seed in seeds])
        found, calls = Coverage.of(results, row.truth, row.truth_error), calls_of(results)
        seconds = np.median([result.cpu_seconds for result in results])
        print(
            f"{name}: {found}; {np.median(calls):g} calls, {calls.max()} at most; {seconds:.1f} s"
        )
        verdict(f"{name}: {found.covered.mean():.0%} cover (90%)", found.covered.mean() >= 0.9)
        if row.published_calls:
            aim(f"{name}: calls over the published", np.median(calls) / row.published_calls, 1.5)
            fewer += np.median(calls) < row.published_calls
        else:
            aim(f"{name}: most calls", calls.max(), 250)
    remark(f"rows with fewer calls than published: {fewer} (at least 2)", fewer >= 2)


def batches(pool, seeds, options):
    for name, row in PROBLEMS.items():
        one, eight = (run_all(pool, [Job(name, seed, size) for seed in seeds]) for size in (1, 8))
        print(f"{name}, batches of 8: {Coverage.of(eight, row.truth, row.truth_error)}")
        rounds = [
            np.median([r.tables["surrogate"]["rounds"] for r in each]) for each in (one, eight)
        ]
        aim(f"{name}: rounds", rounds[1] / rounds[0], 0.25, f"({rounds[1]:g} of {rounds[0]:g}) ")
        aim(f"{name}: calls", np.median(calls_of(eight)) / np.median(calls_of(one)), 1.5)


def drawn(pool, seeds, options):
    names = options.families or list(FAMILIES)
    jobs = [Job(names[s % len(names)], s, options.batch, options.budget) for s in seeds]
    outcomes = {name: [] for name in names}
    for job, (result, truth, inputs) in zip(jobs, pool.imap(Job.__call__, jobs), strict=True):
        low, high = result.interval()
        outcomes[job.name].append((low <= truth <= high, bool(result.warnings), result.evaluations))
        if options.each or not (low <= truth <= high or result.warnings):
            print(
                f"{job.name} {job.seed}, {inputs} inputs, {truth:.0e}: "
                f"{result.estimate / truth:.3f} of the truth ± {result.relative_error:.1%}, "
                f"{result.evaluations} calls, {result.cpu_seconds:.1f} s",
                *(warning.name.lower() for warning in result.warnings),
                "" if low <= truth <= high else "MISSES",
                flush=True,
            )
    rough = [family.__name__ for family in _drawn_rough.FAMILIES]
    groups = {name: [name] for name in names}
    groups |= {
        "smooth or kinked": [n for n in names if n not in rough],
        "rough": [n for n in names if n in rough],
    }
    for label, members in groups.items():
        if not members:
            continue
        covers, warns, calls = np.array([each for name in members for each in outcomes[name]]).T
        honest = np.maximum(covers, warns).mean()
        line = (
            f"{label}: {len(calls)} runs; {covers.mean():.1%} cover; {warns.mean():.1%} warn; "
            f"{honest:.1%} do either; {np.median(calls):g} calls"
        )
        print(line) if label in names else verdict(f"{line} (95% either)", honest >= 0.95)


def main():
    parts = {
        part.__name__: (part, runs) for part, runs in ((rows, 100), (batches, 10), (drawn, 330))
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--runs", type=int, help="for each row, or of all the drawn problems")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--families", nargs="+", choices=FAMILIES)
    parser.add_argument("--batch", type=int, default=4, help="for the drawn problems")
    parser.add_argument("--budget", type=int, default=1000, help="for the drawn problems")
    parser.add_argument("--each", action="store_true", help="print each drawn run as it ends")
    options = parser.parse_args()
    with multiprocessing.Pool(options.processes) as pool:
        for part, runs in map(parts.__getitem__, options.parts or parts):
            part(
                pool,
                range(options.first_seed, options.first_seed + (options.runs or runs)),
                options,
            )
    finish()


if __name__ == "__main__":
    main()
