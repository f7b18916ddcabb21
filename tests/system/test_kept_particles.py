"""A worker dies while it holds a replicate's particles."""

from distributed import Client
from studies import assert_same_bits, walk_study

from pipelines import run_study
from pipelines.worker import jobs

MODEL = """
    import os, signal
    import numpy as np
    import rarecore as rc

    def build():
        def start(n, rng):
            if n == 33_000:
                with open(FOLDER + "/launches", "a") as log:
                    log.write(".")
            return np.zeros((n, 1))

        def step(x, t, rng):
            if len(x) > 5000 and x.min() > 4:  # In the third stage
                try:
                    open(FOLDER + "/killed", "x").close()
                    os.kill(os.getpid(), signal.SIGKILL)
                except FileExistsError:
                    pass
            return x + rng.standard_normal(x.shape)

        return rc.HittingEvent(rc.MarkovChain(start, step), lambda x, t: x[:, 0], 8.0, 10)
"""
STUDY = """
    seed = 3
    replicates = 1
    [model]
    use = "walk.py:build"
    [methods.splitting]
    particles = 33_000
    levels = [2, 4, 6]
"""


def test_lost_particles_are_computed_again_and_change_no_number(tmp_path, scheduler, monkeypatch):
    monkeypatch.setattr(jobs, "_CHECKPOINT_BYTES_PER_SECOND", 1)  # So that it takes none
    study = walk_study(tmp_path, STUDY, MODEL.replace("FOLDER", repr(str(tmp_path))))
    assert not run_study(study, tmp_path / "out", scheduler=scheduler, fan_out="batches").failures
    assert (tmp_path / "killed").exists()
    assert (tmp_path / "launches").read_text() == "."  # The run did not start again.
    run_study(study, tmp_path / "whole", workers=0)
    assert_same_bits(tmp_path / "out", tmp_path / "whole")
    with Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=300)  # The cluster is shared.
