"""The paper's analysis of perceived mental health in Canada: its table of factors, and a picture of them."""

import importlib.util

import ndtorch as nd

data = nd.datasets.load_mental_health()
print(data.description, f"Data: {data.credit}", sep="\n", end="\n\n")

fit = nd.factorize(data.tensor, 2, data.orders, restarts=32, seed=0)
print(fit)
print(f"\nResidual sum of squares {2 * fit.loss:.2f}, of a total of {(data.tensor**2).sum():.2f}")

# The paper's scaling: year factors average one and sex factors sum to one, so age factors are percentages.
scaled = fit.rescale({1: 7, 2: 1}, p=1, into=0)
for name, labels, factor in zip(data.mode_names, data.labels, scaled.factors, strict=True):
    print(f"\n{name:8}  component 0  component 1")
    for label, (first, second) in zip(labels, factor, strict=True):
        print(f"{label!s:8}  {first:11.2f}  {second:11.2f}")

if importlib.util.find_spec("matplotlib"):
    nd.plot.factors(scaled, data.mode_names).savefig("mental_health.png", dpi=100)
    print("\nSaved mental_health.png")
