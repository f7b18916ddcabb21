"""Markov moves that leave a conditional or tempered distribution of the inputs unchanged.

Resampling makes copies of a few points, and these moves make the copies differ again. The basic
move is `distribution.propose`. For normal latent points it is preconditioned Crank-Nicolson (pCN),

    u' = (u + step_size * noise) / sqrt(1 + step_size^2)

which keeps the standard normal distribution in any dimension.

Read in this order:

- `conditional.py`: the chains of splitting, which stay at or above a level, and their step size.
- `line_move.py`: a move along one direction, for scores that are nearly linear.
- `rejuvenation.py`: moves that decorrelate the pilot samples of importance sampling.

Of `vectors`, it may import only `problems`.
"""
