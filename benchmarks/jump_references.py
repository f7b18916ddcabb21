"""`auto` at 5% on jump processes with exact answers, with no importance function.

Arguments keep the rows whose names hold one of them. `--seed` chooses other random numbers.
"""

import argparse
import math

from _jump_models import MODELS
from _report import aim, finish, verdict

import rarecore as rc

PRECISION = 0.05
MAX_EVALUATIONS = 3e8
ROUNDING = 1e-9  # A small model may be solved exactly. Rounding must not count against it.
MILD, STIFF = "three kinds of 6 at 0.01", "three kinds of 6 at 0.001"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*")
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()
costs = {}
for index, (name, build) in enumerate(MODELS.items()):
    if options.names and not any(part in name for part in options.names):
        continue
    problem = build()
    seed = options.seed * len(MODELS) + index
    result = rc.estimate(problem, rc.Auto(relative_error=PRECISION), rng=seed)
    truth, error = problem.reference, result.relative_error
    distance = (result.estimate - truth) / math.hypot(result.std_error, ROUNDING * truth)
    costs[name] = result.evaluations
    verdict(
        f"{name}: {result.estimate / truth:.3f} ±{error:.1%} of {truth:.6e} ({distance:+.1f} "
        f"standard errors) by {result.tables['auto']['chosen_method']} in "
        f"{result.evaluations:.2g} evaluations and {result.cpu_seconds:.1f} s"
        + "".join(f"; warns of {warning.name}" for warning in result.warnings),
        error <= PRECISION
        and abs(distance) < 4
        and result.evaluations <= MAX_EVALUATIONS
        and not result.warnings,
    )
if MILD in costs and STIFF in costs:
    aim("three kinds, the cost at 0.001 over that at 0.01", costs[STIFF] / costs[MILD], 10)
finish()
