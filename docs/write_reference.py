"""Write reference.md from the options that the sections, bases and solvers declare."""

from pathlib import Path

from fem_cli.config.choices import BASES, SOLVERS
from fem_cli.config.domain import CrackSection, DomainSection
from fem_cli.config.eigen import EigenSection
from fem_cli.config.grading import AxisGrading
from fem_cli.config.nonlinear import ContinuationSection, NonlinearSection
from fem_cli.config.ode import OdeSection
from fem_cli.config.ranges import RangeSection
from fem_cli.config.reference import COMMON_OPTIONS, options_of
from fem_cli.config.sections import (
    ConditionSection,
    Measure,
    MeshSection,
    PointSourceSection,
    ProblemSection,
)
from fem_cli.config.settings import KEYS
from fem_cli.config.tables import TableSection
from fem_cli.config.time import TimeSection
from fem_cli.config.view import PlotSection
from fem_cli.report.text import for_markdown
from fem_cli.solvers.solver import Solver
from fem_cli.study.plugins import load_parts

PAGE = Path(__file__).with_name("reference.md")
SECTIONS = {
    "problem": ProblemSection,
    "problem, of type ode": OdeSection,
    "problem.domain": DomainSection,
    "problem.domain.cracks": CrackSection,
    "problem.boundary.NAME": ConditionSection,
    "problem.point_sources": PointSourceSection,
    "tables.NAME": TableSection,
    "mesh": MeshSection,
    "mesh.grading": AxisGrading,
    "nonlinear": NonlinearSection,
    "nonlinear.continuation": ContinuationSection,
    "time": TimeSection,
    "eigen": EigenSection,
    "compare.KEY, as a range": RangeSection,
    "plots": PlotSection,
    "solver": Solver,
    "solver.measure": Measure,
}


def page():
    load_parts()
    lines = [
        "# Config reference",
        "",
        "`make reference` writes this page from the code. [Config](config.md) explains the parts.",
    ]
    lines += [
        "",
        "| Key | Meaning |",
        "|---|---|",
        *(f"| `{key}` | {for_markdown(text)} |" for key, text in KEYS.items()),
    ]
    for title, section in SECTIONS.items():
        lines += ["", f"## {title}", "", "| Key | Default | Meaning |", "|---|---|---|"]
        lines += [
            f"| `{each.name}` | {each.default} | {for_markdown(each.description)} |"
            for each in (*options_of(section), *COMMON_OPTIONS.get(title, []))
        ]
    lines += ["", "`measure` may also stand at the top level. A basis takes a `label` too."]
    for registry in (BASES, SOLVERS):
        lines += [
            "",
            f"## {registry.section}.{registry.selector}",
            "",
            "| Name | What it is | Options (default) |",
            "|---|---|---|",
        ]
        for name, choice in registry.choices.items():
            if choice.__module__.startswith("fem_cli"):
                options = "<br>".join(
                    for_markdown(each.line)
                    for each in options_of(choice)
                    if each.name not in Solver.model_fields
                )
                label = f"{name}:{choice.main}" if choice.main else name
                lines.append(f"| `{label}` | {for_markdown(choice.summary())} | {options} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
