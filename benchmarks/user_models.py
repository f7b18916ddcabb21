"""`auto` at 2% on path models as users write them, with no importance function.

Arguments keep the rows whose names hold one of them. `--seed` chooses other random numbers.
"""

import argparse
import math

from _report import finish, verdict
from _user_models import ROWS

import rarecore as rc

PRECISION = 0.02

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*")
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()
for index, (name, row) in enumerate(ROWS.items()):
    if options.names and not any(part in name for part in options.names):
        continue
    event, truth, truth_error = row.build()
    seed = options.seed * len(ROWS) + index
    result = rc.estimate(event, rc.Auto(relative_error=PRECISION), rng=seed)
    error, cost = result.relative_error, result.relative_error**2 * result.evaluations
    distance = math.log(result.estimate / truth) / math.hypot(error, truth_error)
    verdict(
        f"{name}: {result.estimate / truth:.3f} ±{error:.1%} ({distance:+.1f} standard errors) by "
        f"{result.tables['auto']['chosen_method']} in {result.evaluations:.2g} steps and "
        f"{result.cpu_seconds:.1f} s; variance times steps {cost:.3g} (at most {row.limit})"
        + "".join(f"; warns of {warning.name}" for warning in result.warnings),
        error <= PRECISION and abs(distance) < 4 and cost <= row.limit and not result.warnings,
    )
finish()
