"""Made-up replicates, as the root of a store holds them."""

import numpy as np


def runs(estimates, relative=0.1, status=None):
    estimates = np.array(estimates, dtype=float)
    found = estimates > 0
    return {
        "estimate": estimates,
        "log_estimate": np.log(estimates, out=np.full(len(estimates), -np.inf), where=found),
        "std_error": np.where(found, relative * estimates, 1e-9),
        "relative_error": np.where(found, relative, np.inf),
        "ci_low": estimates * max(1 - 2 * relative, 0),
        "ci_high": np.where(found, estimates * (1 + 2 * relative), 3e-9),
        "evaluations": np.full(len(estimates), 1000),
        "cpu_seconds": np.full(len(estimates), 2.0),
        "warnings": np.where(found, 0, 4),
        "status": np.where(found, 1, 2) if status is None else np.array(status),
    }
