"""A filter's step response overshoots too far, for the tolerances of its parts. ngspice solves it.

The peak is 1 + exp(-pi z / sqrt(1 - z^2)) volts, for the damping ratio z = (R / 2) sqrt(C / L).
With lognormal parts z is lognormal too, which gives the probability in closed form.
"""

import math
from pathlib import Path

from scipy import stats

import rarecore as rc

RESISTANCE, INDUCTANCE, CAPACITANCE = 32.0, 1e-3, 1e-6  # The medians, in ohms, henries and farads
R_SPREAD, L_SPREAD, C_SPREAD = 0.03, 0.08, 0.06  # The standard deviations of their logarithms
LIMIT = 1.25  # In volts


def exact_probability(limit: float) -> float:
    """Return the probability that the peak passes `limit` volts."""
    decrement = -math.log(limit - 1)
    least_damping = decrement / math.hypot(math.pi, decrement)
    median = RESISTANCE / 2 * math.sqrt(CAPACITANCE / INDUCTANCE)
    spread = math.hypot(R_SPREAD, L_SPREAD / 2, C_SPREAD / 2)
    return stats.lognorm(spread, scale=median).cdf(least_damping)


def build(netlist: Path, limit: float = LIMIT) -> rc.StaticEvent:
    """The peak passes `limit` volts. As a `Path`, the netlist travels to the workers."""
    peak = rc.Program(
        ["ngspice", "--batch", "--no-spiceinit", "filter.cir"],
        templates={"filter.cir": netlist},
        parser=r"^peak\s*=\s*(\S+)",
        time_limit=60,
    )
    parts = [
        stats.lognorm(R_SPREAD, scale=RESISTANCE),
        stats.lognorm(L_SPREAD, scale=INDUCTANCE),
        stats.lognorm(C_SPREAD, scale=CAPACITANCE),
    ]
    return rc.StaticEvent(parts, peak, threshold=limit, reference=exact_probability(limit))
