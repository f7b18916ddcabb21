"""How often `auto` warns of a diffusion's time step, against the true bias, and what that costs.

Arguments keep the rows whose names hold one of them. It takes about ten minutes.
"""

import math
import sys
import warnings

import numpy as np
from _report import finish, verdict
from scipy import stats

import rarecore as rc
from rarecore import models

RUNS = 40
# A bias under this many standard errors may warn in few runs, and one over that must in most.
HARMLESS, HARMFUL = 0.5, 6
MOST_FALSE_ALARMS, LEAST_DETECTED = 0.05, 0.9


def position(x, t):
    return x[:, 0]


def reverting(dt, rate=1.0, horizon=2.0, deviations=4.0):
    """An Ornstein-Uhlenbeck process at its horizon, and the exact bias of its log probability."""
    variance = -math.expm1(-2 * rate * horizon) / (2 * rate)
    euler_variance = dt * ((1 - rate * dt) ** (2 * np.arange(round(horizon / dt)))).sum()
    threshold = deviations * math.sqrt(variance)
    process = rc.Diffusion(0.0, lambda x, t: -rate * x, 1.0, dt)
    bias = stats.norm.logsf(threshold / math.sqrt(euler_variance)) - stats.norm.logsf(deviations)
    return rc.TerminalEvent(process, position, threshold, horizon), bias


def exact(dt):
    """A constant drift that is given as a function, so that `auto` cannot tell that it is one."""
    process = rc.Diffusion(0.0, lambda x, t: np.full_like(x, -1.0), 1.0, dt)
    return rc.TerminalEvent(process, position, 3.0, 1.0), 0.0


ROWS = {
    **{f"exact scheme, dt={dt}": exact(dt) for dt in (0.5, 0.1, 0.025, 0.01)},
    **{f"Ornstein-Uhlenbeck, dt={dt}": reverting(dt) for dt in (0.25, 0.1, 0.05, 0.02, 0.004)},
    "stiff Ornstein-Uhlenbeck, dt=0.02": reverting(0.02, rate=10.0),
    "stiff and common, dt=0.02": reverting(0.02, rate=20.0, horizon=10.0, deviations=2.0),
    # The steps' own values, from _references.py, over the formula's.
    "brownian_bridge, dt=0.01": (models.brownian_bridge(dt=0.01), math.log(2.00885e-8) + 18),
    "brownian_bridge, dt=0.001": (models.brownian_bridge(), math.log(1.56614e-8) + 18),
    # The continuity correction's error is a fraction of a percent here.
    "drifted_brownian, dt=0.01": (models.drifted_brownian(5), 0.0),
}


def row(name, event, bias, runs=RUNS):
    results = [rc.estimate(event, rng=seed) for seed in range(runs)]
    tables = [result.tables["auto"] for result in results]
    errors = abs(bias) / np.mean([result.relative_error for result in results])
    warned = np.mean([rc.Caution.COARSE_STEP in result.warnings for result in results])
    found = np.median([table["time_step_bias"] for table in tables if "time_step_bias" in table])
    check = sum(table.get("time_step_evaluations", 0) for table in tables)
    share = check / (sum(result.evaluations for result in results) - check)
    verdict(
        f"{name}: a bias of {bias:.3f}, or {errors:.1f} errors, found as {found:.3f}; "
        f"{warned:.0%} warned; {share:.1%} more steps",
        (errors > HARMLESS or warned <= MOST_FALSE_ALARMS)
        and (errors < HARMFUL or warned >= LEAST_DETECTED),
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rarecore")
    for name, (event, bias) in ROWS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            row(name, event, bias)
    finish()
