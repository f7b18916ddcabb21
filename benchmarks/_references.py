"""The built-in models' true values, all made without rarecore."""

import functools
from dataclasses import dataclass

from rarecore import models


@dataclass(frozen=True)
class Reference:
    """`error` is the true value's own relative standard error. Most have seven digits."""

    model: str
    arguments: dict
    truth: float
    error: float = 3e-7

    @functools.cached_property
    def problem(self):
        return getattr(models, self.model)(**self.arguments)

    def __str__(self):
        return " ".join([self.model, *(f"{k}={v}" for k, v in self.arguments.items())])


def _rows(model, swept, truths, **fixed):
    """A true value may come with its error."""
    return [
        Reference(model, {**fixed, swept: value}, *(truth if isinstance(truth, tuple) else [truth]))
        for value, truth in truths.items()
    ]


_separation = functools.partial(_rows, "aircraft_separation", "separation")
_bridge = functools.partial(_rows, "brownian_bridge", "threshold")
_drifted = functools.partial(_rows, "drifted_brownian", "threshold")
_fibre = functools.partial(_rows, "optical_fibre", "threshold")
_credit = functools.partial(_rows, "credit_portfolio", "defaults")

PATHS = [
    *_separation({10: (2.21e-3, 0.007), 5: (4.92e-6, 0.01)}),
    *_separation({4.5: (2.34e-6, 0.012), 1.25: (9.85e-9, 0.014)}),
    *_separation({10: (1.834e-3, 0.008), 5: (3.77e-6, 0.011)}, continuous=False),
    *_separation({1.25: (6.85e-9, 0.014)}, continuous=False),
    *_rows("aircraft_conflict", "zone", {3: (2.34e-6, 0.012), 4: (9.85e-9, 0.014)}),
    *_rows("aircraft_conflict", "zone", {5: (4e-10, 0.024)}),
    *_bridge({3: 1.56614e-8, 4: 1.33015e-14, 5: 2.08195e-22}),
    *_bridge({2: 3.80512e-4, 3: 2.00885e-8, 4: 2.06971e-14, 5: 4.16654e-22}, dt=0.01),
    *_bridge({2: 2.38823e-4, 3: 1.00239e-8}, dt=0.01, continuous=False),
    *_bridge({4: 8.21136e-15, 5: 1.31439e-22}, dt=0.01, continuous=False),
    *_drifted({5: 2.65940e-5, 9: 7.54653e-10, 12: 4.77700e-14}),
    *_drifted({5: 2.32298e-5, 9: 6.35318e-10, 12: 3.89429e-14}, continuous=False),
    *_rows("gaussian_walk", "threshold", {15: 5.37556e-5, 20: 1.20878e-7, 25: 5.41194e-11}),
    *_fibre({5: (1.625e-4, 0.007), 5.5: (1.825e-5, 0.007), 6: (1.347e-6, 0.007)}),
    *_fibre({6.5: (4.91e-8, 0.007), 7: (2.63e-10, 0.007)}),
    *_credit({1: (3.75e-3, 0.022), 5: (6.5e-5, 0.18)}),
    *_credit({20: (6.26e-2, 0.005), 40: (1e-2, 0.012), 60: (1.48e-3, 0.035)}, firm_volatility=1),
    *_rows("tandem_queue", "capacity", {8: 5.60236e-6, 12: 1.86015e-8, 14: 1.13893e-9}),
]

VECTORS = [
    *_rows("linear", "threshold", {3: 1.349898e-3, 5: 2.866516e-7, 9: 1.128588e-19}),
    Reference("quadratic", {}, 1.508610e-3),
    Reference("banana", {}, 1.0),
    *_rows("portfolio_loss", "defaults", {25: 2.529403e-3, 26: 1.824160e-3, 50: 6.038641e-8}),
    Reference("asian_option", {}, 1.877e-2, 0.001),
    *_rows("four_branch", "margin", {0: 2.222795e-3, 2: 3.629936e-7}),
    *_rows("polygon", "radius", {3: 1.110773e-2, 6: 1.522302e-8, 30: 3.652116e-196}),
    Reference("polygon", {"sides": 6}, 5.917190e-9),
    *_rows("polygon", "radius", {6: 5.193273e-3, 30: 2.268695e-6}, df=5),
    *_rows("parabolas", "offset", {4: 1.622890e-4, 5: 1.345611e-6}),
    # So rare that the half-spaces hardly overlap, and the union bound is the answer
    Reference("random_half_spaces", {"log10_union_bound": -60}, 1e-60, 1e-5),
    Reference("lipschitz_toy", {}, 2.080932e-3),
]

NAMED = {str(reference): reference for reference in PATHS + VECTORS}
