"""A study whose simulator logs its calls, and fails or kills its process if a file says so."""

import collections

from studies import assert_same_bits, write

from pipelines import run_study
from storage import open_calls

CHECK = 6  # The calls that check a simulator
MODEL = """
    import os, time
    from pathlib import Path
    import rarecore as rc

    def build(folder: str, pause: float, limit: float = -99.0):
        def simulate(x):
            with open(f"{folder}/log", "a") as log:
                print(*x.tolist(), file=log)
                n_calls = log.tell() // 40
            if n_calls > 40 and os.path.exists(f"{folder}/broken"):
                raise OSError("no licence")
            if n_calls > 40 and os.path.exists(f"{folder}/kill"):
                os.rename(f"{folder}/kill", f"{folder}/killed")
                os.kill(os.getpid(), 9)
            if x[1] < limit:
                raise ArithmeticError("diverged at postgres://me:hunter22@db/x")
            time.sleep(pause)
            return x[0] * float(Path(folder, "gain").with_suffix(".txt").read_text())

        return rc.StaticEvent(rc.StandardNormal(2), simulate, 1.0, vectorized=False)
"""
SAMPLING = "monte_carlo]\nsamples = 80"


class Study:
    def __init__(self, folder, method=SAMPLING, head="seed = 1", model="pause = 0.005"):
        self.folder, self.out, self.log = folder, folder / "out", folder / "log"
        write(folder / "gain.txt", "1")
        write(folder / "own.py", MODEL)
        table = f'[model]\nuse = "own.py:build"\nfolder = "{folder}"\n{model}'
        self.path = write(folder / "study.toml", f"{head}\n{table}\n[methods.{method}")

    def run(self, out=None, **keywords):
        return run_study(self.path, out or self.out, **keywords or {"workers": 0})

    def calls(self):
        """How often each point was called, since the last time that this was asked."""
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        self.log.unlink(missing_ok=True)
        return collections.Counter(lines)

    def assert_repeats(self, at_most):
        """Compare the store, and the calls so far, with those of an undisturbed run."""
        made = self.calls()
        self.run(self.folder / "whole")
        whole = self.calls()
        assert made.keys() == whole.keys()
        assert (made - whole).total() <= at_most
        assert_same_bits(self.out, self.folder / "whole")
        assert open_calls(self.out).equals(open_calls(self.folder / "whole"))
