"""A program or a study file that was written against a release keeps working."""

import json

import public_names
import pytest
from studies import write

from pipelines.study.planner import plan_study

RELEASED = json.loads(public_names.RECORD.read_text())

# With the options of the methods, targets and models, which are their classes' and functions'
# arguments, these are all the keys of a released study file.
STUDIES = [
    """
    name = "every key"
    seed = 1
    replicates = 2
    [model]
    use = "linear"
    [target]
    quantity = "quantile"
    [methods.label]
    use = "subset_simulation"
    [sweep]
    threshold = [3]
    model.dimension = [2]
    method.particles = [100]
    target.probability = [0.001]
    [cluster]
    use = "distributed:LocalCluster"
    scale = 1
    """,
    """
    relative_error = 0.1
    max_replicates = 100
    [model]
    use = "linear"
    """,
]


def broken_calls(released, now):
    """The ways in which a call of the released signature would fail, or mean something else."""
    current = {name: (place, *rest) for place, (name, *rest) in enumerate(now)}
    for place, (name, kind, *default) in enumerate(released):
        if name not in current:
            yield f"{name} is gone"
            continue
        new_place, new_kind, *new_default = current.pop(name)
        if new_kind not in (kind, "positional_or_keyword"):
            yield f"{name} is now {new_kind}"
        if kind.startswith("positional") and new_place != place:
            yield f"{name} has moved"
        if default and new_default != default:
            yield f"{name} has another default"
    for name, (_, kind, *default) in current.items():
        if not default and not kind.startswith("var_"):
            yield f"{name} is new and required"


def test_every_released_name_signature_and_flag_still_holds():
    now, broken = public_names.describe(), {}
    for name, released in RELEASED.items():
        if name not in now:
            broken[name] = "is gone"
        elif isinstance(released, list):
            broken[name] = list(broken_calls(released, now[name] or []))
        elif released is not None and now[name] != released:
            broken[name] = f"was {released}, and is now {now[name]}"
    assert {name: how for name, how in broken.items() if how} == {}


@pytest.mark.parametrize(
    ("now", "is_broken"),
    [
        (lambda a, b=1, *, c=2: None, False),
        (lambda a, b=1, c=2, d=3, **more: None, False),
        (lambda a, b=1: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, d=0, b=1, *, c=2: None, True),
        (lambda a, b=5, *, c=2: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(now, is_broken):
    released = public_names.parameters(lambda a, b=1, *, c=2: None)
    assert any(broken_calls(released, public_names.parameters(now))) == is_broken


@pytest.mark.parametrize("text", STUDIES, ids=["replicates", "precision"])
def test_every_released_study_key_still_holds(tmp_path, text):
    assert plan_study(write(tmp_path / "study.toml", text)).runs
