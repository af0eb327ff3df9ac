"""A mixture of independent variables has a PMF of low nonnegative rank, and a CDF of the same ND rank."""

import numpy as np
from scipy.stats import binom

import ndtorch as nd

values, orders = np.arange(9), ["increasing"] * 3
shares, chances = [0.7, 0.3], np.array([[0.2, 0.7], [0.3, 0.8], [0.6, 0.1]])  # of each variable, in each class
pmf = np.einsum("r,ir,jr,kr->ijk", shares, *binom.pmf(values[:, None], 8, chances[:, None]))
cdf = nd.geometry.mobius(pmf, orders)

fit = nd.factorize(cdf, 2, orders, seed=0).rescale(1, p=float("inf"))  # each column is now a CDF
print("Class shares:", fit.weights.round(3))

_, marginals = nd.geometry.to_nonnegative(fit)  # and here each is a PMF
for variable, marginal in enumerate(marginals):
    print(f"Chance of success of variable {variable}, by class:", (values @ marginal / 8).round(3))
print(f"Greatest error in the PMF: {abs(nd.geometry.mobius_inverse(fit.to_tensor(), orders) - pmf).max():.0e}")
