"""Each conflict zone's probability for three aircraft, and the zones of given probabilities."""

from pathlib import Path

import pipelines
import rarecore as rc


def rows(name):
    study = Path(__file__).with_name(f"{name}.toml")
    summary = pipelines.run_study(study, Path("results", f"{name}.zarr")).summary
    return summary.to_dataframe().reset_index().itertuples()


def describe(level):
    size = rc.zone_size(level)
    return f"{size.distance:.3g} nmi, {size.height:.0f} ft, {size.look_ahead:.2g} min ahead"


def doubts(row):
    return "".join(f"\n  {caution}" for caution in rc.Caution if row.warnings & caution.bit)


if __name__ == "__main__":
    for row in rows("zone_probabilities"):
        interval = f"{row.ci_low:.2e} to {row.ci_high:.2e}"
        print(f"Zone {row.zone:g} ({describe(row.zone)}): {row.mean:.2e}, {interval}{doubts(row)}")
    for row in rows("zone_sizes"):
        level = f"level {row.mean:.2f}, {row.ci_low:.2f} to {row.ci_high:.2f}"
        print(f"Probability {row.probability:g}: {level} ({describe(row.mean)}){doubts(row)}")
