"""Fit a coarse table, make it a monotone layer, and fine-tune that on scattered measurements. Needs matplotlib."""

import torch
from matplotlib import pyplot

import ndtorch as nd

torch.manual_seed(0)


def response(dose: torch.Tensor, hours: torch.Tensor) -> torch.Tensor:
    return dose / (dose + 0.3) * (1 - torch.exp(-3 * hours)) + 0.5 * dose**2 * hours


# The table is noisy, and comes from an instrument that misses the weak responses.
knots = torch.linspace(0, 1, 9)
table = (response(knots[:, None], knots) - 0.2).relu() + 0.03 * torch.randn(9, 9)
fit = nd.factorize(table, 2, ["increasing", "increasing"], seed=0)

model = nd.nn.Lattice.from_factorization(fit, [knots, knots])
train, test = torch.rand(2, 1000, 2)
measured = response(*train.T) + 0.03 * torch.randn(1000)
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for step in range(301):
    if step % 100 == 0:
        print(f"step {step:3}: test error {(model(test) - response(*test.T)).square().mean().sqrt():.4f}")
    optimizer.zero_grad()
    (model(train) - measured).square().mean().backward()
    optimizer.step()

fine = torch.linspace(0, 1, 101)
surface = model(torch.cartesian_prod(fine, fine)).view(101, 101)
print("Monotone in both inputs:", all((surface.diff(dim=dim) >= 0).all() for dim in (0, 1)))

figure, axes = pyplot.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
for ax, values, title in zip(axes, (table, surface.detach()), ("The noisy table", "The tuned layer"), strict=True):
    image = ax.imshow(values.T, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=1.3)
    ax.set(xlabel="dose", ylabel="hours", title=title)
figure.colorbar(image, ax=axes, label="response")
figure.savefig("fine_tune.png", dpi=80)
print("Saved fine_tune.png")
