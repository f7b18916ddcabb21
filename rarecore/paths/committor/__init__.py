"""Tables of the committor, the probability of the event from each state and time.

The committor is the best importance function. For a state of one or two dimensions, its logarithm
can be tabulated before a run, which the option `importance` asks for with "pde" or "grid". A table
only ranks the particles, so its errors add variance but no bias.

Read in this order:

- `grid.py`: where the nodes lie, and how the model is evaluated on them.
- `pde.py`: the table from Kolmogorov's backward equation, for a diffusion.
- `simulated.py`: the table from short simulations, for a hitting event in one dimension.

It may import the base layers and, of `paths`, the events, simulation and processes.
"""
