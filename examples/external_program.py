"""A model that is another program: it reads a file of inputs, and writes a file with its answer.

Each call gets a folder of its own and a time limit. One that goes wrong is tried again, and then
fails the run with a message that names the input and the folder. docs/how-to/programs.md has more.
"""

import sys
from pathlib import Path

from scipy import stats

import rarecore as rc


def build(program: Path, limit: float = 1.6, time_limit: float = 60.0) -> rc.StaticEvent:
    """A beam sags by more than `limit`, under an uncertain load and stiffness.

    As a `Path`, the program travels to the workers. One that is installed there need not.
    """
    sag = rc.Program(
        [sys.executable, "-S", Path(program)],
        templates={"input.txt": "{{x[0]}}\n{{x[1]}}\n"},
        output="output.txt",
        time_limit=time_limit,
    )
    load, stiffness = stats.truncnorm(-4, 4, 1, 0.125), stats.truncnorm(-4, 4, 1, 0.0625)
    return rc.StaticEvent(
        inputs=[load, stiffness],
        score=sag,
        threshold=limit,
        lipschitz=4.0,  # The greatest 1 / stiffness + load / stiffness^2
    )
