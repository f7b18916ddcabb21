"""Compare a store of overshoot.toml with the closed form. The exit status is 1 if they disagree."""

import sys

from overshoot import LIMIT, exact_probability

import storage

MAX_ERRORS = 4
MAX_RELATIVE_ERROR = 0.15  # So that a wide bar cannot pass

exact = exact_probability(LIMIT)
runs = storage.open_store(sys.argv[1]).to_dataset()
agrees = True
for name in runs["method_name"].values:
    run = runs.sel(method_name=name).squeeze()
    estimate, error = float(run["estimate"]), float(run["std_error"])
    distance = abs(estimate - exact) / error
    holds = distance <= MAX_ERRORS and error <= MAX_RELATIVE_ERROR * exact and not run["warnings"]
    print(
        f"{name}: {estimate:.3e} ± {error:.1e} in {int(run['evaluations']):,} calls, "
        f"{distance:.1f} standard errors from the exact {exact:.3e}: "
        f"{'agrees' if holds else 'DOES NOT AGREE'}"
    )
    agrees &= holds
sys.exit(0 if agrees else 1)
