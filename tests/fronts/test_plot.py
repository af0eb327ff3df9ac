import numpy as np
import pandas
import pytest
from matplotlib import pyplot

import ndtorch as nd

from .. import oracles
from ..solvers.problems import N


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_factors():
    fit = nd.factorize(N, 2, [nd.Poset.umbrella(4, 2), "increasing", None], seed=0)
    first, second, curves, bars = nd.plot.factors(fit).axes
    for diagram, column in zip((first, second), fit.factors[0].T, strict=True):
        assert [text.get_text() for text in diagram.texts] == [f"{i}\n{value:.3g}" for i, value in enumerate(column)]
    np.testing.assert_array_equal([line.get_ydata() for line in curves.lines], fit.factors[1].T)
    np.testing.assert_array_equal([bar.get_height() for bar in bars.patches], fit.factors[2].T.ravel())


@pytest.mark.parametrize("seed", range(3))
def test_a_hasse_diagram_rises_along_every_edge(seed):
    poset = oracles.random_poset(np.random.default_rng(seed), 12)
    points = np.array([text.get_position() for text in nd.plot.hasse(poset).axes[0].texts])
    assert len(np.unique(points, axis=0)) == 12
    assert (points[poset.edges[0], 1] < points[poset.edges[1], 1]).all()


def test_large_and_bad_diagrams():
    grid = nd.Poset.chain(8) * nd.Poset.chain(8)
    assert len(nd.plot.hasse(grid, np.zeros(64)).axes[0].collections[1].get_offsets()) == 64
    with pytest.raises(ValueError, match=r"shape \(64,\)"):
        nd.plot.hasse(grid, [1])
    with pytest.raises(TypeError, match="must be a Poset"):
        nd.plot.hasse("increasing")


def test_convergence_and_the_rank_curve():
    with pytest.warns(nd.ModelWarning, match="greatest rank"):
        selection = nd.select_rank(N, 2, restarts=3, folds=2, seed=0)
    lines = nd.plot.convergence(selection.fit).axes[0].lines
    assert [line.get_ydata()[-1] for line in lines] == [restart.loss for restart in selection.fit.restarts]
    ax = pyplot.subplots()[1]
    assert nd.plot.rank_curve(selection, ax=ax) is ax.figure
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), selection.loss)
    assert [bar.get_height() for bar in ax.figure.axes[1].patches] == selection.stability.tolist()


def test_names_colours_doses_and_text_stay_legible():
    names, doses = [f"$drug_{i}_$" for i in range(15)], 10.0 ** np.arange(-4, 3)
    table = pandas.DataFrame(np.random.default_rng(0).random((15, 7)), pandas.Index(names, name="$10_$20"), doses)
    fit = nd.factorize(table, 12, [None, "increasing"], max_iter=5, tol=0, seed=0)
    figure = nd.plot.factors(fit)
    bars, curves = figure.axes
    assert [label.get_text() for label in bars.get_xticklabels()] == names
    assert len({tuple(np.atleast_1d(line.get_color())) for line in curves.lines}) == 12
    assert curves.get_xscale() == "log" or np.ptp(np.diff(curves.lines[0].get_xdata())) < 1e-9
    assert f"{fit.weights[0]:.3g}" in figure.legends[0].get_texts()[0].get_text()


def test_residuals_and_bands():
    fit = nd.factorize(N, 1, [None, "increasing", None], seed=0)
    misses = N - fit.to_tensor()
    cells, _, along_chain, _ = nd.plot.residuals(fit, N).axes
    np.testing.assert_allclose(np.sort(cells.collections[0].get_offsets()[:, 1]), np.sort(misses, None), atol=1e-9)
    np.testing.assert_allclose(along_chain.lines[0].get_ydata(), misses.mean((0, 2)), atol=1e-9)
    draws = nd.bootstrap(N, fit, draws=20, seed=0)
    (band,) = nd.plot.factors(fit, bootstrap=draws).axes[1].collections
    np.testing.assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(draws.factors()[1]))


@pytest.mark.parametrize("times", [[0, 1, 3, 7, 8, 12], pandas.to_datetime([0, 1, 3, 7, 8, 12], unit="D")])
def test_a_curve_is_drawn_between_its_points_and_subjects_with_their_bands(times):
    rng = np.random.default_rng(0)
    values = np.outer(rng.random(9) + 1, np.sqrt([1, 2, 4, 8, 9, 13])) + rng.normal(0, 0.05, (9, 6))
    table = pandas.DataFrame(values, list("abcdefghi"), times).mask(np.eye(9, 6) > 0)
    fit = nd.factorize(table, 1, [None, nd.Curve("increasing", df=4)], pooled=0, seed=0)
    (line,) = nd.plot.factors(fit).axes[1].lines
    assert len(line.get_ydata()) > 100
    np.testing.assert_allclose(line.get_ydata()[[0, -1]], fit.factors[1][[0, -1], 0])
    first, second = nd.plot.subjects(fit, table, ["c", "a"]).axes
    curve, points = first.lines
    assert (first.get_title(), second.get_title(), len(first.collections)) == ("c", "a", 1)
    np.testing.assert_allclose(points.get_ydata(), table.loc["c"].dropna())
    np.testing.assert_allclose(curve.get_ydata()[[0, -1]], fit.to_tensor()[2, [0, -1]])


def test_subjects_of_a_plain_fit_have_a_curve_for_each_further_cell():
    fit = nd.factorize(N, 2, {1: "increasing"}, seed=0)
    axes = nd.plot.subjects(fit, N).axes
    assert len(axes) == len(N) and len(axes[0].lines) == 2 * N.shape[2] and not axes[0].collections
    np.testing.assert_allclose(axes[1].lines[2].get_ydata(), fit.to_tensor()[1, :, 1])


def test_the_range_over_equivalent_fits_is_shaded():
    found = nd.equivalents(nd.factorize(N[..., 0], 2, {1: "increasing"}, seed=0), seed=0)
    heights = nd.plot.factors(found).axes[1].collections[0].get_paths()[0].vertices[:, 1]
    lower, upper = found.factors()[1]
    assert (heights.min(), heights.max()) == (lower[:, 0].min(), upper[:, 0].max())
