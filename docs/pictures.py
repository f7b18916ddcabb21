"""Draw the manual's pictures of the methods into the present folder. `make outputs` runs this."""

import numpy as np
from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#aa4499")
GREY = "#999999"


def new_panel(height):
    figure = Figure(figsize=(8, height), layout="constrained")
    panel = figure.add_subplot()
    panel.spines[["top", "right"]].set_visible(False)
    return figure, panel


def splitting(particles=10, levels=(0.9, 1.8, 2.7, 3.6), dt=0.01, horizon=4.0):
    """Run splitting on a Brownian motion that drifts down, and draw each stage in its colour."""
    rng = np.random.default_rng(0)
    figure, panel = new_panel(3.6)
    starts = [(0.0, 0.0)]
    for level, colour in zip(levels, COLOURS, strict=True):
        arrivals = []
        for i in range(particles if starts else 0):
            time, x = starts[i % len(starts)]
            steps = rng.normal(-0.3 * dt, dt**0.5, int((horizon - time) / dt))
            path = x + np.r_[0, steps.cumsum()]
            has_ended = np.r_[(path[:-1] >= level) | (path[:-1] < -0.8), True]
            path = path[: has_ended.argmax() + 1]
            times = time + dt * np.arange(len(path))
            has_arrived = path[-1] >= level
            panel.plot(times, path, color=colour, lw=0.8, alpha=0.9 if has_arrived else 0.25)
            if has_arrived:
                arrivals.append((times[-1], path[-1]))
                panel.plot(*arrivals[-1], "o", color=colour, markersize=5, zorder=3)
        name = "the event" if level == levels[-1] else "a level"
        panel.axhline(level, color=GREY, linestyle="--", lw=0.8)
        panel.text(horizon + 0.05, level + 0.05, f"{name}: {len(arrivals)} of {particles}")
        starts = arrivals
    panel.set(xlabel="time", ylabel="score", xlim=(0, horizon + 0.95))
    return figure


def proposal(samples=400, beta=4.0):
    """Draw samples of two normals, and of the same shifted to the design point of a half-space."""
    rng = np.random.default_rng(0)
    figure, panel = new_panel(4.2)
    normal = np.array([0.9, 0.19**0.5])
    plain, shifted = rng.standard_normal((2, samples, 2))
    shifted += beta * normal
    depths = shifted @ normal - beta
    panel.scatter(*plain.T, 6, GREY, label="the inputs")
    panel.scatter(*shifted[depths < 0].T, 6, COLOURS[0], alpha=0.3, label="the proposal: no hit")
    sizes = 2 + 50 * np.exp(-beta * depths[depths >= 0])
    panel.scatter(*shifted[depths >= 0].T, sizes, COLOURS[1], label="a hit, by its weight")
    heights = np.array([-3.5, 5.0])
    edge = (beta - normal[1] * heights) / normal[0]
    panel.fill_betweenx(heights, edge, 8, color=COLOURS[1], alpha=0.1, lw=0)
    panel.text(6.3, -2.2, "the event")
    panel.set(xlabel="$u_1$", ylabel="$u_2$", xlim=(-7, 8), ylim=heights, aspect="equal")
    panel.legend(frameon=False, loc="upper left")
    return figure


if __name__ == "__main__":
    for draw in (splitting, proposal):
        draw().savefig(f"{draw.__name__}.png")
