"""One self-contained HTML page, and its figures as files."""

import base64
import json
from collections.abc import Callable, Iterator
from importlib.resources import files
from pathlib import Path

import jinja2

from fem_cli.analysis.fields import system_fields
from fem_cli.report.adaptation import cycle_figure, final_mesh_figures
from fem_cli.report.against import asked_figures, axis_figures
from fem_cli.report.branch import branch_figure
from fem_cli.report.curves import (
    convergence_figures,
    mean_figure,
    nonlinear_residual_figure,
    radius_figure,
    residual_figure,
)
from fem_cli.report.fields import basis_figure, mesh_figure, pattern_figure, solution_figures
from fem_cli.report.iteration import iteration_spectrum_figure, smoothing_figure
from fem_cli.report.layout import shown_table
from fem_cli.report.lettering import fit_labels
from fem_cli.report.modes import mode_figures, spectrum_figure
from fem_cli.report.plotting import Drawn, Saved, SavedField, encoded, house_style
from fem_cli.report.profiles import line_figures, probe_figure
from fem_cli.report.table import Results, norm_notes, outcomes, warnings
from fem_cli.report.terminal import summary
from fem_cli.report.text import config_text


def figures_of(saved: Saved) -> Iterator[Drawn]:
    """In the order of the page. They must be drawn in the `house_style`."""
    for drawn in _figures(saved):
        fit_labels(drawn.figure)
        yield drawn


def _figures(saved: Saved) -> Iterator[Drawn]:
    yield from asked_figures(saved)
    yield from _for_each_field(solution_figures, saved)
    yield from _for_each_field(line_figures, saved)
    yield from mode_figures(saved)
    yield from spectrum_figure(saved)
    yield from branch_figure(saved)
    yield from cycle_figure(saved)
    yield from final_mesh_figures(saved)
    yield from mesh_figure(saved)
    yield from _for_each_field(probe_figure, saved)
    yield from _for_each_field(mean_figure, saved)
    yield from nonlinear_residual_figure(saved)
    yield from residual_figure(saved)
    yield from iteration_spectrum_figure(saved)
    yield from smoothing_figure(saved)
    yield from _for_each_field(convergence_figures, saved)
    yield from radius_figure(saved)
    yield from axis_figures(saved)
    yield from basis_figure(saved)
    yield from pattern_figure(saved)


def _for_each_field(make: Callable[[Saved], Iterator[Drawn]], saved: Saved) -> Iterator[Drawn]:
    """Files bear the field's number, since T and t are one name to some file systems."""
    names = system_fields(saved.runs)
    if not names:
        yield from make(saved)
    for number, name in enumerate(names, start=1):
        suffix = f"-field{number}" if number > 1 else ""
        for drawn in make(SavedField(saved, name)):
            yield Drawn(drawn.name + suffix, f"Field {name}. {drawn.caption}", drawn.figure)


def page_files(results: Results, folder: Path) -> dict[str, bytes]:
    """report.html and the files of its figures, by their paths."""
    runs = results["runs"]
    table = shown_table(results)
    written: dict[str, bytes] = {}
    figures = []
    with house_style():
        for drawn in figures_of(Saved(results, folder)):
            for kind, content in encoded(drawn.figure, ("svg", "pdf")).items():
                written[f"figures/{drawn.name}.{kind}"] = content
            source = base64.b64encode(written[f"figures/{drawn.name}.svg"]).decode()
            figures.append(
                {"name": drawn.name, "caption": drawn.caption.replace(r"\$", "$"), "source": source}
            )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        results=results,
        table=table,
        summary=summary(runs[0]) if len(runs) == 1 else [],
        notes=[
            *(("", note) for note in table.notes),
            *norm_notes(results),
            *outcomes(runs),
            *warnings(runs),
            *(("", text) for run in runs for text in run["missed"]),
        ],
        figures=figures,
        configs=map(config_text, results.get("configs", [results["config"]])),
        provenance=json.dumps(results["provenance"], indent=2),
    )
    return written | {"report.html": page.encode(errors="replace")}
