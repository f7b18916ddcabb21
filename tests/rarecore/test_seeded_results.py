"""A seed gives the numbers that it gave in the release, so that old stores continue alike."""

import json

import pytest
from seeded import CASES, RECORD, numbers_of

from rarecore.catalog import METHODS

RECORDED = json.loads(RECORD.read_text())


def test_every_method_and_every_case_is_recorded():
    # The fit of a Gaussian process magnifies rounding, so its numbers differ between processors.
    assert {method.name for _, method, _ in CASES.values()} == set(METHODS) - {"active_learning"}
    assert RECORDED.keys() == CASES.keys()


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] if "compiled" in n else []) for n in CASES]
)
def test_a_seed_gives_the_recorded_numbers(name):
    """Another processor rounds the last digits differently. Other draws would change the first."""
    found, recorded = numbers_of(name), RECORDED[name]
    assert found["evaluations"] == recorded["evaluations"]
    for number in ("estimate", "std_error"):
        if recorded[number] is None:
            assert found[number] is None
        else:
            assert found[number] == pytest.approx(recorded[number], rel=1e-6, abs=0)
