"""Events on the paths of a Markov process.

Read in this order:

- `kinds.py`: `HittingEvent` and `TerminalEvent`, which users state.
- `base.py`: `PathEvent`, as which methods see either. It starts particles (`launch`) and simulates
  them (`propagate`).
- `parts.py`: how a built-in model shares its event among named parts.

It may import the base layers and, of `paths`, the draws, simulation and processes.
"""

from rarecore.paths.events.base import Function, PathEvent
from rarecore.paths.events.kinds import HittingEvent, TerminalEvent

__all__ = ["Function", "HittingEvent", "PathEvent", "TerminalEvent"]
