"""Give each aircraft a slot in the state for as long as its error is needed, and no longer.

So a state's length follows the aircraft that fly at once, and not all those of the plan. A *layout*
lists the aircraft in the slots, and a new one begins at each step in which an aircraft joins. It
lists them in the plan's order, so the draws come in the same order as with a slot for everyone.
"""

from dataclasses import dataclass

import numpy as np

from rarecore.jit.compiling import inlined
from rarecore.util.arrays import Floats, Integers


@dataclass(frozen=True)
class Slots:
    """The layouts of all the steps. A state has that of the step which led to it.

    Attributes:
        spans: For each aircraft, the first step in which it has a slot, and that after the last.
        layout_of: The index of each step's layout.
        keys: Layout times the number of aircraft, plus aircraft, for each that has a slot. Sorted.
        starts: Where each layout's keys begin.
        sources: For each layout and slot, its aircraft's slot in the layout before, or -1.
    """

    spans: Integers
    layout_of: Integers
    keys: Integers
    starts: Integers
    sources: Integers

    @staticmethod
    def assign(spans: Integers, n_steps: int) -> "Slots":
        """Return the slots of aircraft with these spans. One whose span is empty gets none."""
        first_steps = np.union1d(spans[spans[:, 0] < spans[:, 1], 0], [0])
        ranges = np.searchsorted(first_steps, spans)
        held = [np.arange(*each) * len(spans) + index for index, each in enumerate(ranges)]
        keys = np.sort(np.concatenate(held))
        layouts = keys // len(spans)
        starts = np.searchsorted(layouts, np.arange(len(first_steps)))
        slots = np.arange(len(keys)) - starts[layouts]

        sources = np.full((len(first_steps), slots.max(initial=-1) + 1), -1)
        before = np.searchsorted(keys, keys - len(spans))
        stays = keys[before] == keys - len(spans)
        sources[layouts[stays], slots[stays]] = slots[before[stays]]
        layout_of = np.searchsorted(first_steps, np.arange(n_steps), side="right") - 1
        return Slots(spans, layout_of, keys, starts, sources)

    @property
    def handovers(self) -> Integers:
        """For each step, the index of the layout that takes over in it, or 0 if none does."""
        return np.where(np.diff(self.layout_of, prepend=0) > 0, self.layout_of, 0)

    def of(self, aircraft: int, steps: Integers) -> Integers:
        """Return an aircraft's slot in each of these steps, which must lie within its span."""
        layouts = self.layout_of[steps]
        found = np.searchsorted(self.keys, layouts * len(self.spans) + aircraft)
        return found - self.starts[layouts]

    def places(self, pair: tuple[int, int], steps: Integers) -> Integers:
        """Return, in a row for each step, the indices in the state of a pair's two errors."""
        return np.column_stack([1 + 2 * self.of(aircraft, steps) for aircraft in pair])


@inlined
def hand_over(x: Floats, step: int, handovers: Integers, sources: Integers) -> None:
    """If a new layout begins, move the errors to their new slots. A joining aircraft's is zero."""
    layout = handovers[step]
    if layout:
        # The errors of a step earlier are about to be overwritten, so their places are free.
        spare = 2 * sources.shape[1]
        for place in range(1, 1 + spare):
            x[place + spare] = x[place]
        for slot in range(sources.shape[1]):
            source = sources[layout, slot]
            for axis in range(1, 3):
                x[2 * slot + axis] = x[spare + 2 * source + axis] if source >= 0 else 0.0
