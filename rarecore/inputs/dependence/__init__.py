"""The mathematics of dependent inputs, each a function of independent standard normals.

The *normal score* of an input x with the distribution function F is Phi^-1(F(x)). A copula here
maps independent standard normals to dependent normal scores, and `univariate/` maps those to the
marginals. No probability near 1 is formed on the way, so both tails keep their digits.

Read in this order:

- `archimedean.py`: the copulas of Clayton, Gumbel and Frank.
- `student.py`: Student's copula.
- `logarithms.py`: the functions of logarithms that they share.
- `correlations.py`: the normal correlation that gives a Pearson or a Spearman correlation.
- `row_laws.py`: the transform for a SciPy distribution that has other parameters in each row.
- `functions.py`: the check of a user's function that defines inputs.

It may import `univariate/`, `matrices.py`, `radii.py` and the base layers.
"""
