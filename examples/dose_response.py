"""Dose response with missing cells: the IL-2 signalling tensor that TensorLy ships. Needs matplotlib."""

import numpy as np
from tensorly.datasets import load_IL2data

import ndtorch as nd

data = load_IL2data()
tensor = np.asarray(data.tensor)  # ligand x time x dose x cell type
print(
    f"Data: {' '.join(''.join(data.reference).split())}\n{np.isnan(tensor).sum()} of {tensor.size} cells are missing\n"
)

# Doses are stored from high to low, so a response that rises with the dose decreases along the axis.
fit = nd.factorize(tensor, 3, {2: "decreasing"}, seed=0)
print(fit)
print("\nDose factors, from the highest dose to the lowest:", fit.factors[2].T.round(2), sep="\n")
print(f"\nThe model's mean over the missing cells is {fit.to_tensor()[np.isnan(tensor)].mean():.3f}")

nd.plot.factors(fit, ["ligand", "time", "dose, high to low", "cell type"]).savefig("dose_response.png", dpi=70)
print("Saved dose_response.png")
