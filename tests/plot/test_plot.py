"""What the pictures draw, read back from their artists."""

import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.stats import norm
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score

from emjax import gmm, hdbscan, mixture, optics, plot
from emjax.select import Selection
from tests.helpers import IRIS, assert_close, cloud, squared_distances

X = cloud(60, 2, 3)
MODEL = gmm.from_parameters([0.3, 0.7], [[0, 0], [2, 1]], [[[2, 1], [1, 1]], np.eye(2)])


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()


def test_clusters_are_shown_along_the_principal_components_with_noise_in_grey(ax):
    labels = np.arange(150) // 50 - 1
    assert plot.clusters(IRIS, labels, centers=IRIS[:2], ax=ax) is ax
    shown, expected = (
        np.vstack([dots.get_offsets() for dots in ax.collections]),
        PCA(2).fit_transform(IRIS),
    )
    assert_close(np.abs(shown), np.abs(np.vstack([expected, expected[:2]])))
    assert np.ptp(ax.collections[0].get_facecolor()[0, :3]) == 0
    assert "92%" in ax.get_xlabel()


def test_an_icicles_area_is_its_stability_and_chosen_ones_are_coloured(ax):
    # The clusters part at 13. The first loses a row at 2 and ends at 1; the second ends at 4.
    icicles = plot.condensed_tree(hdbscan.fit([0, 1, 3, 16, 20, 24, 50], 2), ax=ax).collections[0]
    corners = [path.vertices.T for path in icicles.get_paths()]
    areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in corners]
    np.testing.assert_allclose(areas, [6 / 13 + 1 / 26, 2.5 - 3 / 13, 3 / 4 - 3 / 13], 1e-5)
    assert [np.ptp(own[:3]) > 0 for own in icicles.get_facecolor()] == [False, True, True]


def test_the_reachability_plot_has_each_row_once(ax):
    fit = optics.fit(X, 4)
    heights = sum(steps.get_data().values for steps in plot.reachability(fit, ax=ax).patches)
    np.testing.assert_allclose(heights[1:], fit.reachability[fit.ordering][1:])
    assert heights[0] == ax.get_ylim()[1]


def test_each_cell_holds_the_rows_nearest_to_its_centre(ax):
    plot.voronoi(X[:9], X, ax=ax)
    inside = np.array([cell.get_path().contains_points(X) for cell in ax.patches]).T
    np.testing.assert_array_equal(inside, np.eye(9)[squared_distances(X, X[:9]).argmin(1)])


def test_ellipses_lie_at_one_and_two_deviations(ax):
    for reach, line in zip((1, 2), plot.ellipses(MODEL, X, ax=ax).lines, strict=False):
        points = line.get_xydata()
        np.testing.assert_allclose(
            (points @ np.linalg.inv([[2, 1], [1, 1]]) * points).sum(1), reach**2
        )


def test_the_curve_over_a_histogram_is_the_density(ax):
    grid, curve = plot.density(gmm.marginal(MODEL, 1), X[:, 1], ax=ax).lines[-1].get_data()
    assert_close(curve, 0.3 * norm.pdf(grid) + 0.7 * norm.pdf(grid, 1))


def test_counts_get_bars_of_width_one(ax):
    model = mixture.from_parameters([1], mixture.RateComponents([[3]]), family=mixture.Poisson())
    counts = np.random.default_rng(0).poisson(3, 5000)
    grid, curve = plot.density(model, counts, ax=ax).lines[-1].get_data()
    assert_close(
        np.array([bar.get_height() for bar in ax.patches]), curve[grid <= counts.max()], 0.1
    )


def test_contours_are_levels_of_the_log_density(ax):
    lines = plot.density(MODEL, X, ax=ax).collections[-1]
    np.testing.assert_allclose(
        gmm.log_prob(MODEL, lines.allsegs[-2][0]), lines.levels[-2], atol=0.02
    )


def test_colours_blend_by_responsibility(ax):
    colors = plot.responsibilities(MODEL, X, ax=ax).collections[0].get_facecolor()
    assert_close(
        colors, np.asarray(gmm.predict_proba(MODEL, X)) @ [to_rgba("#0072B2"), to_rgba("#E69F00")]
    )


def test_steps_follow_em(ax):
    path = plot.steps(MODEL, X, 1, ax=ax).lines[-1].get_xydata()
    assert_close(
        path,
        np.stack([m.components.means[1] for m in (MODEL, gmm.m_step(MODEL, gmm.e_step(MODEL, X)))]),
    )


def test_selection_leaves_out_collapsed_fits(ax):
    table = {"bic": np.array([5.0, 3, 1]), "collapsed": np.array([False, False, True])}
    plot.selection(Selection(np.int32(2), None, np.arange(1, 4), table, "bic"), ax=ax)
    np.testing.assert_equal(ax.lines[0].get_ydata(), [5, 3, np.nan])


def test_silhouettes_mark_their_mean(ax):
    labels = np.arange(60) % 3
    assert_close(
        plot.silhouettes(X, labels, ax=ax).lines[0].get_xdata()[0], silhouette_score(X, labels)
    )


def test_the_dendrogram_has_scipys_order(ax):
    tree = hierarchy.linkage(X[:20], "ward")
    names = [tick.get_text() for tick in plot.dendrogram(tree, 3, ax=ax).get_xticklabels()]
    assert names == hierarchy.dendrogram(tree, no_plot=True)["ivl"]


def test_slips():
    for slip, message in [
        (lambda: plot.convergence(MODEL), "history=True"),
        (lambda: plot.voronoi(IRIS[:3]), "2 features"),
        (lambda: plot.density(MODEL, IRIS), "gmm.marginal"),
        (lambda: plot.clusters(X, [0, 1]), "each of the 60 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            slip()
