"""The built-in `lipschitz_toy`, with its input given by a density that is not normalised."""

import dataclasses

import rarecore as rc


def build() -> rc.StaticEvent:
    density = rc.Density(lambda x: -12.5 * (x[:, 0] - 0.2) ** 2, bounds=[(0, 1)])
    return dataclasses.replace(rc.models.lipschitz_toy(), inputs=density)
