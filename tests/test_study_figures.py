"""Results against the axes of a study, the figures of an iteration, and their lettering."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import fem_cli
from fem_cli.report.against import asked_figures, axis_figures
from fem_cli.report.iteration import iteration_spectrum_figure, smoothing_figure
from fem_cli.report.lettering import fit_labels
from fem_cli.report.plotting import Saved, house_style
from fem_cli.study.saved import load_results
from tests.support import box, manufactured, unit

ROD = unit(1, source=1) | {"mesh": {"cells": 8}, "measure": {"error_estimate": False}}


def saved(folder, config, **vary):
    fem_cli.compare(config, vary={k.replace("_", "."): v for k, v in vary.items()}, out=folder)
    return Saved(load_results(folder), folder)


def panels(drawn):
    return {axes.get_ylabel(): axes.get_lines() for axes in drawn.figure.axes}


def test_the_radius_is_drawn_against_omega_with_no_count_of_an_unfinished_run(tmp_path):
    config = ROD | {"solver": {"method": "sor", "max_iterations": 100}}
    (drawn,) = axis_figures(saved(tmp_path, config, solver_omega=[1.9, 1.5, 1.7, "auto"]))
    found = panels(drawn)
    assert drawn.name == "against-solver-omega" and list(found) == ["spectral radius", "iterations"]
    (radius,), (iterations,) = found.values()
    assert radius.get_xydata() == pytest.approx(np.array([[1.5, 0.5], [1.7, 0.7], [1.9, 0.9]]))
    assert np.isnan(iterations.get_ydata()).tolist() == [False, False, True]


def test_the_degree_in_a_name_is_an_axis_with_a_line_for_each_family(tmp_path):
    study = saved(tmp_path, manufactured(box(1), "exp(x)"), basis=["lagrange:1..2", "bspline:3..4"])
    (drawn,) = axis_figures(study)
    lines = panels(drawn)["L2 error"]
    assert {line.get_label(): list(line.get_xdata()) for line in lines} == {
        "lagrange": [1, 2],
        "bspline": [3, 4],
    }
    assert list(lines[1].get_ydata()) == [run["errors"]["l2"] for run in study.runs[2:]]


def test_plots_take_results_names_and_lists(tmp_path):
    plots = [
        {"x": "unknowns", "y": "nonzeros"},
        {"x": "basis", "y": ["unknowns"], "yscale": "log"},
        {"x": "snapshots.time", "y": "snapshots.mean"},
    ]
    heat = unit(1, {"default": {"neumann": 0}}, "heat", source=1, initial=0)
    config = ROD | heat | {"time": {"end": 2, "steps": 2, "snapshots": [1, 2]}, "plots": plots}
    study = saved(tmp_path, config, basis=["hat", "pulse"], mesh_cells=[2, 4])
    sizes, names, history = (each.figure.axes[0] for each in asked_figures(study))
    assert sizes.get_lines()[0].get_xydata().tolist() == [[3, 7], [5, 13]]
    assert [tick.get_text() for tick in names.get_xticklabels()] == ["hat", "pulse"]
    assert names.get_yscale() == "log" and len(history.get_lines()) == 4
    assert history.get_lines()[0].get_xydata() == pytest.approx(np.array([[1, 1], [2, 2]]))


def test_the_algebraic_error_is_drawn_without_the_boundary_values(tmp_path):
    config = ROD | unit(1, {"default": 5}) | {"measure": {"sweeps": [2]}}
    config["solver"] = {"method": "jacobi", "start": "5 + sin(2*pi*x)"}
    (drawn,) = smoothing_figure(saved(tmp_path, config))
    x, error = drawn.figure.axes[0].get_lines()[1].get_xydata()[::100].T
    assert error == pytest.approx(np.sin(2 * np.pi * x) / 2, abs=1e-12)


def test_long_labels_never_overprint(tmp_path):
    names = [f"{'W' * 90} $a$ {k}" for k in range(3)]
    solvers = [{"method": "sor", "omega": 1 + k / 4, "label": name} for k, name in enumerate(names)]
    config = ROD | {"measure": {"spectrum": True}, "plots": [{"x": "solver", "y": "iterations"}]}
    study = saved(tmp_path, config, solver=solvers)
    for make in (iteration_spectrum_figure, asked_figures):
        with house_style():
            (drawn,) = make(study)
            fit_labels(drawn.figure)
            FigureCanvasAgg(drawn.figure).draw()
        texts = [t for axes in drawn.figure.axes for t in (axes.title, *axes.get_xticklabels())]
        boxes = [text.get_window_extent() for text in texts if "W" in text.get_text()]
        assert len(boxes) == 3 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        page = drawn.figure.bbox.padded(2)
        assert all(page.contains(*each.min) and page.contains(*each.max) for each in boxes)
