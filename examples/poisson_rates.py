"""Rates from counts and exposures, on simulated mortality that rises with age and falls over the years."""

import numpy as np

import ndtorch as nd

rng = np.random.default_rng(0)
age, year = np.arange(30, 96)[:, None], np.arange(40)
true_rates = 2e-5 * np.exp(0.1 * age - 0.012 * year) + 2e-3 * np.exp(-0.05 * year)
exposure = rng.uniform(500, 1500, true_rates.shape) * np.exp(-((age / 80) ** 6)) * 10
deaths = rng.poisson(exposure * true_rates)

# deaths ~ Poisson(exposure * rate) is the Poisson loss on the raw rates, weighted by exposure.
raw_rates = deaths / exposure
fit = nd.factorize(raw_rates, 2, ["increasing", "decreasing"], loss="poisson", cell_weights=exposure, seed=0)
print(fit)
print(f"\nDeviance {2 * fit.loss:.0f} on {deaths.size} cells")
for name, rates in (("raw", raw_rates), ("fitted", fit.to_tensor())):
    print(f"Mean relative error of the {name} rates: {abs(rates / true_rates - 1).mean():.1%}")
