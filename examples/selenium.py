"""The paper's selenium table has no exact ND factorization. See why, and how near each rank is. Needs matplotlib."""

import ndtorch as nd

data = nd.datasets.load_selenium()
print(data.description, f"Data: {data.credit}", sep="\n", end="\n\n")

print("Every tensor of finite ND rank satisfies these inequalities, and the table does not:")
for inequality in nd.geometry.has_finite_rank(data.tensor, data.orders).violations:
    print(f"  {inequality}")

nearest = nd.geometry.nearest_finite_rank(data.tensor, data.orders)
print(f"\nThe squared distance to the nearest such tensor is {((data.tensor - nearest) ** 2).sum():.3f}")
for rank in range(1, nd.geometry.max_rank(data.orders).upper + 1):
    fit = nd.factorize(data.tensor, rank, data.orders, restarts=32, seed=0)
    print(f"  rank {rank}: residual sum of squares {2 * fit.loss:.3f}")

nd.plot.factors(nd.factorize(data.tensor, 3, data.orders, restarts=32, seed=0), data.mode_names).savefig(
    "selenium.png", dpi=80
)
print("Saved selenium.png")
