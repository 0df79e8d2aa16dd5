import dataclasses
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxnc
from jaxnc import plots


def double_well(x):
    return x[0] ** 2 + (x[1] ** 2 - 2) ** 2


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def result():
    return jaxnc.minimize(double_well, jnp.array([1.0, 0.0]), history=True)


def test_convergence_draws_each_step_and_marks_negative_curvature(result, ax):
    assert plots.convergence(result, x="cost", y="fun", ax=ax) is ax
    curve, marks = ax.get_lines()[:2]
    history, steps = result.history, int(result.nit)
    np.testing.assert_array_equal(curve.get_xdata(), history.cost[:steps])
    np.testing.assert_array_equal(curve.get_ydata(), history.fun[:steps])
    assert len(marks.get_xdata()) == result.negative_curvature_used > 0


def test_after_a_refresh_only_the_recorded_steps_are_drawn(result, ax):
    solver = jaxnc.Solver(double_well, history=True)
    x0 = jnp.array([1.0, 0.0])
    again = solver.result(solver.run(solver.refresh(solver.run(solver.init(x0)), x=x0)))
    curve = plots.convergence(again, ax=ax).get_lines()[0]
    np.testing.assert_array_equal(curve.get_xdata(), np.arange(result.nit, again.nit) + 1)
    assert again.nit > result.nit and np.isfinite(curve.get_ydata()).all()


def test_two_runs_share_one_legend_entry_for_the_marks(result, ax):
    for label in "ab":
        plots.convergence(result, label=label, ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b", "negative curvature"]
    assert ax.get_yscale() == "log"


def test_a_negative_loss_gets_a_linear_scale(result, ax):
    history = result.history._replace(fun=result.history.fun - 1)
    plots.convergence(dataclasses.replace(result, history=history), y="fun", ax=ax)
    assert ax.get_yscale() == "linear"


def test_convergence_explains_what_it_cannot_draw(result, ax):
    with pytest.raises(ValueError, match="`y` must be"):
        plots.convergence(result, y="loss", ax=ax)
    with pytest.raises(ValueError, match="history=True"):
        plots.convergence(dataclasses.replace(result, history=None), ax=ax)
    with pytest.raises(ValueError, match="batch"):
        plots.convergence(jax.tree.map(lambda leaf: leaf[None], result), ax=ax)


def test_paths_share_one_set_of_contours_that_covers_them_all(ax):
    plots.path(double_well, [[1.0, 0.0], [0.0, 0.0]], label="flat", ax=ax)
    assert ax.get_ylim()[0] < 0 < ax.get_ylim()[1]
    plots.path(double_well, [[1.0, 0.0], [0.0, 5.0]], label="tall", ax=ax)
    (contours,) = ax.collections
    assert max(line.vertices[:, 1].max() for line in contours.get_paths()) > 5
    assert ax.get_legend_handles_labels()[1] == ["flat", "tall"]


@pytest.mark.parametrize("points", [[1.0, 2.0], np.zeros((4, 3)), [[0.0, np.nan]]])
def test_path_refuses_points_that_it_cannot_draw(points, ax):
    with pytest.raises(ValueError, match="`points`"):
        plots.path(double_well, points, ax=ax)


def report():
    def entry(suite, **times):
        records = {
            name: {"seconds": seconds or 5.0, "outcome": "solved" if seconds else "failed"}
            for name, seconds in times.items()
        }
        return {"suite": suite, "solvers": records}

    cute = [entry("cute", a=1.0, b=4.0), entry("cute", a=3.0, b=1.5), entry("cute", a=0, b=0)]
    return {"problems": [*cute, entry("learning", a=2.0)]}


def test_a_profile_counts_the_problems_solved_within_each_factor(ax, tmp_path):
    path = tmp_path / "report.json"
    path.write_text(json.dumps(report()))
    a, b = plots.performance_profile(path, ax=ax).get_lines()
    assert a.get_xydata().tolist() == [[1, 0.5], [2, 0.75], [8, 0.75]]
    assert b.get_xydata().tolist() == [[1, 0.25], [4, 0.5], [8, 0.5]]


def test_a_profile_can_take_one_suite_and_some_solvers_on_a_new_figure():
    pyplot.switch_backend("agg")
    ax = plots.performance_profile(report(), suite="cute", solvers=["b"])
    pyplot.close(ax.figure)
    (b,) = ax.get_lines()
    assert b.get_xydata()[0].tolist() == [1, 2 / 3]


@pytest.mark.parametrize("keywords", [{"suite": "burgers"}, {"solvers": ["c"]}])
def test_a_profile_names_what_the_report_lacks(keywords, ax):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        plots.performance_profile(report(), ax=ax, **keywords)


def test_a_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plots.performance_profile(report())


def spectrum_of(eigenvalues):
    return jaxnc.spectral_density(lambda x, d: d @ x**2 / 2, np.zeros(100), (eigenvalues,))


@pytest.mark.parametrize("unit", [1e-12, 1.0])
def test_spectrum_is_a_density_whose_outlier_and_negative_part_show(unit, ax):
    eigenvalues = unit * np.concatenate([np.linspace(-9, -5, 20), np.linspace(5, 9, 79), [50]])
    assert plots.spectrum(spectrum_of(eigenvalues), label="a", ax=ax) is ax
    grid, heights = ax.get_lines()[0].get_data()
    np.testing.assert_allclose(np.trapezoid(heights, grid), 1, rtol=1e-3)
    np.testing.assert_allclose(np.trapezoid(heights * (grid < 0), grid), 0.2, rtol=1e-3)
    floor, top = ax.get_ylim()
    assert ax.get_yscale() == "log" and heights.max() < top
    assert np.interp(30 * unit, grid, heights) < floor < np.interp(50 * unit, grid, heights)
    outline = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(abs(np.trapezoid(outline[:, 1], outline[:, 0])), 0.2, rtol=1e-3)

    plots.spectrum(spectrum_of(np.zeros(100)), width=unit / 100, label="b", ax=ax)
    assert not ax.collections[1].get_paths()[0].vertices[:, 1].any()
    assert ax.get_ylim()[0] == floor and ax.get_ylim()[1] > top
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]


def test_spectrum_explains_what_it_cannot_draw(ax):
    density = spectrum_of(np.ones(100))
    with pytest.raises(TypeError, match="spectral_density"):
        plots.spectrum(np.ones(3), ax=ax)
    with pytest.raises(ValueError, match="batch"):
        plots.spectrum(jax.tree.map(lambda leaf: leaf[None], density), ax=ax)
    with pytest.raises(ValueError, match="not finite"):
        plots.spectrum(spectrum_of(np.full(100, np.nan)), ax=ax)
    with pytest.raises(ValueError, match="width must be greater than 0"):
        plots.spectrum(density, width=0, ax=ax)
