"""The distributions of random vectors.

Methods do not move the user's inputs themselves, but a *latent* vector, of which the inputs are a
function. It is standard normal (the standard normal space, or U-space, of reliability analysis),
except for a `Density`, whose latent vector is the inputs.

Read in this order:

- `base.py`: `Inputs`, the interface that the methods use.
- `convert.py`: from what a user gives as `inputs` to one of the classes below.
- `named.py` and `constants.py`: inputs by name, and plain numbers among them.
- `copulas.py`: given marginals, independent or joined by a copula.
- `conditional.py`: each input's distribution given those before it.
- `transformed.py`: a user's own function of standard normals.
- `dependence/`: the mathematics and the checks of those three.
- `univariate/`: the transform from a standard normal to one marginal.
- `elliptical.py`: Gaussian, Student-t and other elliptical vectors.
- `radii.py`: the distributions of their lengths.
- `matrices.py`: the check and the square root of a covariance.
- `density.py`: a density that is known up to a constant.
- `density_sampler.py`: the tempered SMC and the Metropolis chains that sample it.

It may import the base layers: `util`, `jit`, `stats` and `core`.
"""
