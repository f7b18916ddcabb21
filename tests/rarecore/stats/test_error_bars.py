import math
import subprocess
import sys

import numpy as np
import pytest
from harness import assert_agrees, replicates
from scipy import stats

import rarecore as rc
from rarecore.stats.ancestry import error_bar
from rarecore.stats.cautions import from_bits, to_bits
from rarecore.stats.intervals import Binomial
from rarecore.util.streams import Stream


@pytest.mark.parametrize(("hits", "trials"), [(0, 50), (3, 1000), (20, 20)])
def test_binomial_interval_is_clopper_pearson_and_never_of_zero_width(hits, trials):
    exact = stats.binomtest(hits, trials).proportion_ci(0.9)
    np.testing.assert_allclose(Binomial(hits, trials).interval(0.9), exact, rtol=1e-7)
    assert Binomial(hits, trials).std_error > 0


def test_error_bar_holds_where_a_float_underflows():
    ancestors = np.repeat(np.arange(0, 100, 4), 4)
    bar, warnings = error_bar(np.full(100, -2000.0), ancestors, np.ones(100, bool))
    assert bar.estimate == 0
    assert math.isclose(bar.log_estimate, -2000 + math.log(100))
    assert math.isclose(bar.relative_error**2, 100 / 99 * (1 / 25 - 1 / 100))
    assert not warnings


def test_intervals_cover_and_the_harness_catches_a_bias():
    results = replicates(rc.models.tandem_queue(8), rc.AdaptiveSplitting(particles=2000), 300)
    truth = 5.60236e-6
    covered = [low <= truth <= high for low, high in (result.interval() for result in results)]
    assert 0.9 <= np.mean(covered) <= 0.99
    assert_agrees(results, truth, cap=0.015)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_agrees(results, truth * 1.1, cap=0.015)


def test_warning_bits_keep_their_meaning():
    names = ["NO_HITS", "FEW_HITS", "EXTINCT", "FEW_ANCESTORS", "STAGE_LIMIT", "BOOLEAN_STOP"]
    assert [rc.Caution[name].bit for name in names] == [1, 2, 4, 8, 16, 32]
    assert from_bits(to_bits(rc.Caution)) == tuple(rc.Caution)


def test_streams_depend_on_their_whole_path_and_nothing_else():
    def draw(seed, *path):
        return Stream.from_seed(seed).child(*path).generator().random()

    assert draw(1, "a", 2) == draw(1, "a", 2)
    assert len({draw(1, "a", 2), draw(2, "a", 2), draw(1, "a", 3), draw(1, "a2"), draw(1)}) == 5


def test_import_loads_no_infrastructure():
    code = "import sys, rarecore; print({'dask', 'prefect', 'zarr', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
