"""Splitting on random vectors: a small probability as a product of larger conditional ones.

A population of samples, the *particles*, is driven toward the event in stages. Each stage sets a
level, keeps the particles whose height reaches it, and regrows the population from them by MCMC.
The methods differ in how they set the level and regrow.

Read in this order:

- `subset_simulation.py`: subset simulation, which keeps about a tenth of the particles in a stage.
- `system.py`: the particle system under all three methods: its state, and one stage.
- `base.py`: the options that they share, and the result that a final state gives.
- `last_particle.py`: the last particle method, which replaces only the lowest particles.
- `aloe_splitting.py`: one run of the last particle method for each event of a union.

Of `vectors`, it may import `problems`, `mcmc` and `diagnostics`.
"""
