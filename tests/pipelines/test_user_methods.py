"""A method from a user's own file runs in a study as a built-in one does."""

import ast

import numpy as np
import pytest
from harness import ROOT
from scipy import stats
from studies import WALK_MODEL, assert_same_bits, run_everywhere, snapshot, write

import rarecore as rc
from pipelines import run_study
from pipelines.dry_run import try_plan
from pipelines.study.planner import plan_study
from storage import open_store

METHOD = (ROOT / "examples/cross_entropy.py").read_text()
STUDY = """
seed = 2
replicates = 3
[model]
use = "linear"
dimension = 3
threshold = 4
[methods.mine]
use = "mine.py:CrossEntropy"
samples = 2e4
"""
# Plain Monte Carlo on paths. Its batches and their outputs are objects of its own.
PATH_METHOD = """
from dataclasses import dataclass, field
import rarecore as rc
from records import Count

@dataclass(frozen=True, kw_only=True)
class Plain(rc.Method):
    samples: int
    notes: list = field(default_factory=list)
    supported_problems = (rc.HittingEvent,)
    size_option = "samples"

    def init(self, run):
        return Count(0, 0, False)

    def step(self, run, state):
        counts = run.map_batches(self.count, self.samples, run.stream)
        assert run.map(lambda event, count: count.hits, counts) == [c.hits for c in counts]
        assert run.map(self.count, []) == []
        return Count(sum(c.hits for c in counts), sum(c.steps for c in counts), True)

    def count(self, event, batch):
        rng = batch.stream.generator()
        moved = event.advance(event.launch(1, rng)[[0] * batch.size], rng)
        return Count(int(sum(moved.particles.heights == float("inf"))), moved.evaluations, False)

    def finalize(self, run, state):
        return run.sample_mean([1] * state.hits, samples=self.samples, evaluations=state.steps)
"""
RECORDS = """
from typing import NamedTuple
class Count(NamedTuple):
    hits: int
    steps: int
    done: bool
"""


def study_with(folder, old="", new="", text=STUDY):
    assert old in METHOD + text
    write(folder / "mine.py", METHOD.replace(old, new) if old else METHOD)
    return write(folder / "study.toml", text.replace(old, new) if old else text)


def assert_mean_is(tree, truth, cap):
    mean, error = (tree["summary"][name].values for name in ("mean", "relative_error"))
    assert (error < cap).all()
    assert (abs(np.log(mean / truth)) < 4 * error).all()


def test_the_example_is_short_and_uses_public_names_only():
    assert len(METHOD.splitlines()) <= 40
    nodes = list(ast.walk(ast.parse(METHOD)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    assert not [node for node in attributes if node.attr.startswith("_")]
    from_rarecore = {node.attr for node in attributes if ast.unparse(node.value) == "rc"}
    assert from_rarecore <= set(rc.__all__)
    assert "from rarecore" not in METHOD
    assert f"```python\n{METHOD}```" in (ROOT / "docs/developer/add-a-method.md").read_text()


def test_it_gives_the_same_right_numbers_wherever_it_runs(tmp_path, scheduler):
    study = study_with(tmp_path, text=STUDY + "[sweep]\n'method.stages' = [5, 6]")
    tree = run_everywhere(study, scheduler)
    assert tree["evaluations"].values[0, :, 0].tolist() == [100_000, 120_000]
    assert_mean_is(tree, stats.norm.sf(4), cap=0.02)
    assert try_plan(plan_study(study)).evaluations == 3 * 220_000


def test_a_method_on_paths_sends_its_own_objects_to_workers(tmp_path, scheduler):
    write(tmp_path / "walk.py", WALK_MODEL)
    write(tmp_path / "methods/plain.py", PATH_METHOD)
    write(tmp_path / "methods/records.py", RECORDS)
    text = """
        seed = 1
        [model]
        use = "walk.py:build"
        threshold = 2
        steps = 1
        [methods.plain]
        use = "methods/plain.py:Plain"
        samples = 40_000
    """
    tree = run_everywhere(write(tmp_path / "study.toml", text), scheduler)
    assert_mean_is(tree, stats.norm.sf(2), cap=0.05)


@pytest.mark.slow
def test_a_subclass_of_a_built_in_method_gives_its_numbers_and_tables(tmp_path, scheduler):
    write(tmp_path / "walk.py", WALK_MODEL)
    write(tmp_path / "mine.py", "import rarecore as rc\nclass Mine(rc.AdaptiveSplitting): pass")
    text = """
        seed = 1
        replicates = 2
        [model]
        use = "walk.py:build"
        [methods.same_label]
        use = "{}"
        particles = 200
        importance = "grid"
    """
    built_in = write(tmp_path / "built_in.toml", text.format("adaptive_splitting"))
    run_study(built_in, tmp_path / "built_in", workers=0)
    run_everywhere(write(tmp_path / "study.toml", text.format("mine.py:Mine")), scheduler)
    assert_same_bits(tmp_path / "here", tmp_path / "built_in")


def test_it_may_join_a_store_but_not_change_in_one(tmp_path):
    plain = "[methods.monte_carlo]\nsamples = 10\n"
    before = STUDY[: STUDY.index("[methods")] + plain
    run_study(study_with(tmp_path, text=before), tmp_path / "out", workers=0)
    run_study(study_with(tmp_path, text=STUDY + plain), tmp_path / "out", workers=0)
    assert (open_store(tmp_path / "out")["status"].sel({"method": "mine"}) == 1).all()
    files = snapshot(tmp_path / "out")
    with pytest.raises(rc.InputError, match=r"mine\.py \(of methods\.mine\) has changed"):
        run_study(study_with(tmp_path, "0.9", "0.8", STUDY + plain), tmp_path / "out", workers=0)
    assert snapshot(tmp_path / "out") == files


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (":CrossEntropy", ":CrossEntrpy", "no subclass of rarecore.Method.*'CrossEntropy'"),
        (":CrossEntropy", ":State", "no subclass of rarecore.Method named 'State'"),
        ("mine.py:", "absent.py:", "absent.py"),
        ("mine.py:CrossEntropy", "CrossEntropy", 'Your own is use = "my_file.py:MyMethod"'),
        ("import numpy as np", "import no_such_library", "importing mine failed"),
        ("@dataclass(frozen=True, kw_only=True)", "", "put @dataclass"),
        ("def finalize", "def finish", "does not define finalize"),
        ("(rc.StaticEvent,)", "rc.StaticEvent", "must declare a tuple of classes"),
        ("(rc.StaticEvent,)", "(rc.HittingEvent,)", "cross_entropy does not fit.*a HittingEvent"),
        ("[model]", "[target]\nquantity = 'mass'\n[model]", "cannot give a mass"),
        ("samples = 2e4", "sample = 2", "no option 'sample'.*'samples'"),
        ("samples = 2e4", "samples = 'many'", "samples should be a valid integer"),
        ("stages: int = 6", "stages: int", "needs the option 'stages'"),
        ("stages: int = 6", "name: str = 'x'", "rarecore.Method uses that name"),
    ],
)
def test_a_faulty_class_or_table_is_refused_before_any_work(tmp_path, old, new, message):
    with pytest.raises(rc.InputError, match=rf"\[methods\.mine\].*{message}"):
        plan_study(study_with(tmp_path, old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ratios[hit], stage", "iter(ratios), stage", "state cannot hold a"),
        ("return u, event", "return (row for row in u), event", "cannot be pickled"),
        ("return run.sample_mean", "run.sample_mean", "must return a Result"),
        ("stage >= self.stages", "None", "done is true or false"),
        ("mean @ mean / 2", "1 / 0", "ZeroDivisionError: division by zero (mine.py, line 18)"),
    ],
)
def test_a_fault_in_a_stage_fails_the_run_with_its_cause(tmp_path, old, new, message):
    [failure] = run_study(study_with(tmp_path, old, new), tmp_path / "out", workers=0).failures
    assert message in failure


def test_a_table_that_a_store_cannot_hold_fails_the_run_alone(tmp_path):
    source = METHOD.replace("import dataclass", "import dataclass, replace").replace(
        "return run.sample_mean(state.weights, samples=self.samples, evaluations=calls)",
        "return replace(run.result(0.1, 0.01, evaluations=1), tables={'own': {'x': state.mean}})",
    )
    study = study_with(tmp_path)
    write(tmp_path / "mine.py", source)
    [failure] = run_study(study, tmp_path / "out", workers=0).failures
    assert "own/x" in failure


def test_a_run_with_no_hit_is_stored_as_no_more_than_that(tmp_path):
    study = study_with(tmp_path, "threshold = 4", "threshold = 30")
    summary = run_study(study, tmp_path / "out", workers=0).summary
    assert summary["mean"].item() == 0
    assert summary["ci_high"].item() > stats.norm.sf(30)
    assert summary["warnings"].item() & rc.Caution.NO_HITS.bit
