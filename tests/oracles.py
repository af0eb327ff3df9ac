"""Short, slow and obviously right versions of what the package computes."""

import itertools

import clarabel
import numpy as np
import scipy.sparse
import torch
from scipy.interpolate import BSpline
from scipy.optimize import isotonic_regression, lsq_linear

import ndtorch as nd


def edges_of(order, size):
    if isinstance(order, nd.Poset):
        return order.edges.numpy()
    steps = np.stack([np.arange(size - 1), np.arange(1, size)])
    return {None: steps[:, :0], "increasing": steps, "decreasing": steps[::-1]}[order]


def is_curve(order):
    return isinstance(order, nd.Curve) or order in ("convex", "concave")


def curve_cone(order, size, nonnegative=True):
    """A basis, and the inequalities on its coefficients, from SciPy's splines and their derivatives."""
    curve = order if isinstance(order, nd.Curve) else nd.Curve(curvature=order)
    at = np.arange(size, dtype=float) if curve.at is None else curve.at
    if curve.scale == "log":
        logs = np.log(np.unique(at[at > 0]))
        at = np.array([np.log(x) if x else logs[0] - (np.median(np.diff(logs)) if len(logs) > 1 else 1) for x in at])
    points, degree = np.unique((at - at.min()) / (np.ptp(at) or 1)), 3 if curve.df else 1
    if len(points) == 1:
        return np.ones((size, 1)), np.ones((int(nonnegative), 1))
    breaks = np.quantile(points, np.linspace(0, 1, curve.df - 2)) if curve.df else points
    knots = np.pad(breaks, degree, "edge")
    count = len(knots) - degree - 1
    spline = BSpline(knots, np.eye(count), degree)
    slopes = spline.derivative().c[: count - 1]
    trend, bend = ({None: 0, "increasing": 1, "convex": 1}.get(word, -1) for word in (curve.trend, curve.curvature))
    rows = np.vstack([np.eye(count) * nonnegative, trend * slopes, bend * np.diff(slopes, axis=0)])
    rows = rows[rows.any(1)]
    return spline((at - at.min()) / np.ptp(at)), rows / abs(rows).max(1, keepdims=True, initial=0)


def is_feasible(columns, order, nonnegative=True):
    """For every column of a (size, count) array: exactly, unless the order is a curve."""
    columns = np.asarray(columns.detach().cpu() if torch.is_tensor(columns) else columns)
    if not np.isfinite(columns).all() or (nonnegative and (columns < 0).any()):
        return False
    if is_curve(order):
        nearest = np.stack(
            [
                qp_project(column / (abs(column).max() or 1), order, None, nonnegative)
                for column in columns.T.astype(float)
            ]
        )
        return np.allclose(nearest.T * abs(columns).max(0), columns, 0, 1e-4 * abs(columns).max())
    if order == "unimodal":
        steps = np.diff(columns, axis=0)
        return not ((np.cumsum(steps < 0, axis=0) > 0) & (steps > 0)).any()
    lower, upper = edges_of(order, len(columns))
    return bool((columns[lower] <= columns[upper]).all())


def incidence(order, size):
    lower, upper = edges_of(order, size)
    return np.eye(size)[upper] - np.eye(size)[lower]


def qp_project(y, order, weights=None, nonnegative=True):
    """By an interior-point QP solver, good to about 1e-6."""
    weights = np.ones(len(y)) if weights is None else weights
    if is_curve(order):
        basis, rows = curve_cone(order, len(y), nonnegative)
    else:
        basis, rows = np.eye(len(y)), np.vstack([incidence(order, len(y))] + [np.eye(len(y))] * nonnegative)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    settings.max_step_fraction = 0.9  # its default cycles on some of these degenerate problems
    matrices = (
        scipy.sparse.csc_matrix(np.triu(basis.T * weights @ basis)),
        -(weights * y) @ basis,
        scipy.sparse.csc_matrix(-rows),
    )
    cones = [clarabel.NonnegativeConeT(len(rows))]
    solution = clarabel.DefaultSolver(*matrices, np.zeros(len(rows)), cones, settings).solve()
    assert "Solved" in str(solution.status), solution.status
    return basis @ solution.x


def project(y, order, weights=None, nonnegative=True):
    """To rounding: SciPy's PAVA on chains, every peak in turn for "unimodal", and the dual NNLS otherwise."""
    weights = np.ones(len(y)) if weights is None else weights
    if is_curve(order):
        return qp_project(y, order, weights, nonnegative)
    if order == "unimodal":
        fits = [project(y, nd.Poset.umbrella(len(y), peak), weights, nonnegative) for peak in range(len(y))]
        return min(fits, key=lambda fit: weights @ (fit - y) ** 2)
    if order in ("increasing", "decreasing"):
        y = isotonic_regression(y, weights=weights, increasing=order == "increasing").x
    elif edges_of(order, len(y)).size:
        normals, root = incidence(order, len(y)).T, np.sqrt(weights)
        dual = lsq_linear(normals / root[:, None], root * (y.mean() - y), (0, np.inf), "bvls", tol=1e-14)
        y = y + normals @ dual.x / weights
    return np.maximum(y, 0) if nonnegative else y


def random_poset(rng, size, density=0.3):
    """Its elements are not in topological order."""
    name = rng.permutation(size)
    pairs = itertools.combinations(range(size), 2)
    return nd.Poset(size, [(name[i], name[j]) for i, j in pairs if rng.random() < density])


def random_forest(rng, size):
    name = rng.permutation(size)
    return nd.Poset(size, [(name[rng.integers(i)], name[i]) for i in range(1, size) if rng.random() < 0.9])


def below(size, relations):
    """The reflexive and transitive closure, as a table."""
    table = np.eye(size, dtype=bool)
    for lower, upper in relations:
        table[lower, upper] = True
    for middle in range(size):
        table |= table[:, [middle]] & table[[middle]]
    return table


def connected_upsets(poset):
    size, edges = len(poset), poset.edges.T.tolist()
    found = set()
    for member in itertools.product([0, 1], repeat=size):
        inside = [(a, b) for a, b in edges if member[a] and member[b]]
        linked = below(size, inside + [(b, a) for a, b in inside])
        chosen = np.flatnonzero(member)
        if len(chosen) and all(member[a] <= member[b] for a, b in edges) and linked[chosen[0], chosen].all():
            found.add(member)
    return found


def model(weights, factors):
    """In float64, from arrays or tensors, which autograd may follow."""
    terms = torch.as_tensor(weights).cpu().double()
    for factor in factors:
        terms = terms[..., None, :] * torch.as_tensor(factor).cpu().double()
    return terms.sum(-1)


def divergence(beta, x, m):
    if beta == 2:
        return (x - m) ** 2 / 2
    if beta == 1:
        return torch.where(x > 0, x * torch.log(torch.where(x > 0, x, 1) / torch.where(x > 0, m, 1)), 0) - x + m
    if beta == 0:
        return x / m - torch.log(x / m) - 1
    cross = torch.where(x > 0, x * torch.where(x > 0, m, 1) ** (beta - 1), 0)
    return (x**beta + (beta - 1) * m**beta - beta * cross) / (beta * (beta - 1))


def loss(data, cp, beta=2, weights=1.0):
    """Sum of w * d(x, m) over the cells that are not NaN and have positive weight."""
    data = torch.tensor(np.asarray(data), dtype=torch.float64)
    weights = torch.tensor(np.asarray(weights), dtype=torch.float64).expand(data.shape)
    seen = (weights > 0) & ~data.isnan()
    x, m = data[seen], model(*cp)[seen]
    return (weights[seen] * (beta(x, m) if callable(beta) else divergence(beta, x, m))).sum()


def algorithm_one(tensor, factors, orders, iterations, by_mode=False):
    """The paper's Algorithm 1, line by line. `by_mode` swaps its two outer loops."""
    v = [np.array(factor, dtype=float) for factor in factors]
    rank, modes = v[0].shape[1], range(tensor.ndim)

    def outer(i, t):
        return model([1.0], [v[j][:, [i]] for j in modes if j != t]).numpy()

    for _ in range(iterations):
        for s, t in sorted(itertools.product(range(rank), modes), key=lambda pair: pair[by_mode]):
            free = np.empty(tensor.shape[t])
            for row in range(tensor.shape[t]):
                rest = tensor.take(row, t) - sum(v[t][row, i] * outer(i, t) for i in range(rank) if i != s)
                free[row] = np.sum(rest * outer(s, t)) / np.sum(outer(s, t) ** 2)
            v[t][:, s] = project(free, orders[t])
    return v
