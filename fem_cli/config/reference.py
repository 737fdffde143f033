"""The declared options in words, for `fem list` and for the manual's reference page."""

from dataclasses import dataclass

from fem_cli.config.choices import LABEL
from fem_cli.config.ode import ODE
from fem_cli.config.sections import EIGEN_KEYS, FIRST_TYPE_WITH, TYPES
from fem_cli.config.start import START
from fem_cli.config.values import Section


@dataclass(frozen=True)
class Word:
    """A value of an option that the settings take away before its basis sees it."""

    text: str
    meaning: str


# By the name of the basis, and of its option.
FURTHER_WORDS = {"lagrange": {"degree": Word("auto", "auto raises it as an accuracy needs")}}


@dataclass(frozen=True)
class Option:
    name: str
    default: str  # empty if the description tells it
    description: str

    @property
    def line(self) -> str:
        text = f"{self.name} ({self.default})" if self.default else self.name
        return f"{text}: {self.description}" if self.description else text


# The keys of a basis or solver that the settings take away before it sees them.
_LABEL = Option(LABEL, "", "your own name for it, in tables, figures and results")
_START = Option(START, "zero", "the first iterate: zero, random, random:SEED or a formula")
COMMON_OPTIONS = {"basis": [_LABEL], "solver": [_START, _LABEL]}


def options_of(section: type[Section]) -> list[Option]:
    options = []
    words = FURTHER_WORDS.get(getattr(section, "name", ""), {})
    for name, field in section.model_fields.items():
        default = str(field.default).lower() if isinstance(field.default, int | float | str) else ""
        description = field.description or ""
        if name in words:
            description += f"; {words[name].meaning}"
        options.append(
            Option(field.alias or name, "required" if field.is_required() else default, description)
        )
    return options


def problem_types() -> list[tuple[str, str]]:
    """Each type, with the coefficients that it takes."""
    types = []
    for rank, name in enumerate(TYPES):
        further = [key for key, first in FIRST_TYPE_WITH.items() if first <= rank]
        types.append((name, ", ".join(["diffusion", *further])))
    types.append(("eigen", ", ".join(["diffusion", *EIGEN_KEYS])))
    return [*types, (ODE, "equations of any order as they are written, and unknown constants")]
