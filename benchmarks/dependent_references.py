"""`auto` at 2% on events with dependent inputs, held against their true probabilities."""

import numpy as np
from _dependent_problems import TRUTHS
from _report import aim, finish, target

import rarecore as rc

RUNS = 20
PRECISION = 0.02


def main():
    method = rc.Auto(relative_error=PRECISION)
    for build, truth in TRUTHS.items():
        name, problem = build.__name__, build()
        results = [rc.estimate(problem, method, rng=seed) for seed in range(RUNS)]
        ratio = np.mean([result.estimate for result in results]) / truth
        calls, seconds = np.median([(r.evaluations, r.cpu_seconds) for r in results], axis=0)
        print(f"{name}: {ratio:.4f} of the truth; medians of {calls:.0f} calls and {seconds:.2f} s")
        distances = [abs(result.estimate - truth) / result.std_error for result in results]
        target(f"{name}: the worst run, in standard errors", max(distances), 4)
        aim(f"{name}: the largest error", max(r.relative_error for r in results), PRECISION)
        aim(f"{name}: runs that warn", sum(bool(result.warnings) for result in results), 0)
    finish()


if __name__ == "__main__":
    main()
