"""fem list"""

from collections.abc import Iterable

import click

from fem_cli.cli.init import names_by_subject
from fem_cli.cli.options import debug_option, loaded_plugins, plugin_option


@click.command("list")
@plugin_option
@debug_option
def list_parts() -> None:
    """Show the problems, bases and solvers, with their options.

    \b
    Example:
      fem list --plugin my_basis.py
    """
    from fem_cli.assemblers.assembler import ASSEMBLERS
    from fem_cli.bases.family import StepFamily
    from fem_cli.cli.study import echo, width
    from fem_cli.config.choices import BASES, SOLVERS
    from fem_cli.config.reference import COMMON_OPTIONS, Option, options_of, problem_types
    from fem_cli.report.terminal import labelled_lines
    from fem_cli.solvers.solver import Solver

    loaded_plugins()

    def section(title: str, facts: list[tuple[str, str]]) -> None:
        echo([title, *labelled_lines(facts, width()), ""])

    def listed(options: Iterable[Option]) -> list[tuple[str, str]]:
        return [("", f"- {option.line}") for option in options]

    section("Problems (problem.type)", problem_types())
    of_steps = options_of(StepFamily)
    of_solvers = options_of(Solver)
    groups = {
        "Bases (basis.family)": [
            c for c in BASES.choices.values() if not issubclass(c, StepFamily)
        ],
        "Step families (basis.family)": [
            c for c in BASES.choices.values() if issubclass(c, StepFamily)
        ],
        "Solvers (solver.method)": list(SOLVERS.choices.values()),
    }
    shared = [
        ("Every basis takes", COMMON_OPTIONS["basis"]),
        ("Every step family also takes", of_steps),
        ("Every solver takes", [*of_solvers, *COMMON_OPTIONS["solver"]]),
    ]
    for (title, choices), (heading, common) in zip(groups.items(), shared, strict=True):
        facts = []
        for choice in choices:
            name = f"{choice.name}:{choice.main}" if choice.main else choice.name
            facts.append((name, choice.summary()))
            facts += listed(option for option in options_of(choice) if option not in common)
        section(title, facts)
        section(heading, listed(common))
    echo([*labelled_lines([("Assemblers", ", ".join(ASSEMBLERS))], width()), ""])
    echo(["Examples (fem init)", *labelled_lines(names_by_subject(), width())])
