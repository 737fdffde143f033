"""Bases and solvers are chosen by name. Built-in ones and plugins register in the same way."""

from typing import Any, ClassVar, Generic, TypeVar

from fem_cli.config.values import Section, folded
from fem_cli.errors import InputError, Key, shorten, suggest

LABEL = "label"  # the key for the user's own name, which any basis or solver may be given


class Choice(Section):
    """A named part whose fields are its options. `main` is the one that `name:value` sets."""

    name: ClassVar[str]
    main: ClassVar[str | None] = None

    @property
    def label(self) -> str:
        """The name in tables, with the value of the main option: `oaeg:4`."""
        value = getattr(self, self.main) if self.main else None
        if isinstance(value, int | float):
            return f"{self.name}:{value:g}"
        return f"{self.name}:{value}" if isinstance(value, str) and value != "none" else self.name

    @classmethod
    def summary(cls) -> str:
        """Describe the part for `fem list`.

        Returns:
            The first paragraph of the class's docstring, on one line.
        """
        return " ".join((cls.__doc__ or "").split("\n\n")[0].split())


C = TypeVar("C", bound=Choice)


class Registry(Generic[C]):
    """The choices of one config section, whose key `selector` holds the name."""

    def __init__(self, section: str, selector: str, default: str) -> None:
        self.section = section
        self.selector = selector
        self.default = default
        self.choices: dict[str, type[C]] = {}

    def add(self, choice: type[C]) -> None:
        name = getattr(choice, "name", None)
        if not isinstance(name, str) or not name or name != folded(name) or ":" in name:
            raise InputError(
                f'{choice.__name__} needs a name in lower case, such as name = "my-{self.section}"'
            )
        known = self.choices.get(name, choice)
        if (known.__module__, known.__qualname__) != (choice.__module__, choice.__qualname__):
            raise InputError(
                f'the {self.section} "{name}" exists already; give {choice.__name__} another name'
            )
        self.choices[name] = choice

    def get(self, name: str) -> type[C]:
        if name not in self.choices:
            key: Key = (self.section, self.selector)
            raise InputError(
                f'unknown {self.section} "{shorten(name)}"; {suggest(name, self.choices)}', key
            )
        return self.choices[name]

    def knows_option(self, option: str) -> bool:
        return any(option in choice.model_fields for choice in self.choices.values())

    def label_in(self, options: dict[str, Any]) -> str | None:
        """The user's own name for the choice with these options, if it has one."""
        label = options.get(LABEL)
        if isinstance(label, dict | list):
            raise InputError("expected text; put it in quotes", (self.section, LABEL))
        if label is not None and not str(label).strip():
            raise InputError("the label is empty; give a name, or remove it", (self.section, LABEL))
        return None if label is None else str(label)

    def spelled_out(self, value: Any) -> dict[str, Any]:
        """`oaeg:4` as {family: oaeg, order: 4}. A mapping without a name stays without one."""
        if isinstance(value, list):
            message = (
                f"takes one {self.section}; to try several, list them under compare.{self.section}"
            )
            raise InputError(message, (self.section,))
        if isinstance(value, dict) and len(value) == 1:
            # `oaeg: 4`, with a space, is a mapping to YAML.
            ((only, main),) = value.items()
            if folded(only) in self.choices:
                value = only if main is None else f"{only}:{main}"
        options = dict(value) if isinstance(value, dict) else {self.selector: value}
        written = options.pop(self.selector, None)
        if written is None:
            return options
        name, _, argument = str(written).partition(":")
        choice = self.get(folded(name))
        if argument:
            if choice.main is None:
                message = f'{choice.name} takes no value after a colon; write just "{choice.name}"'
                raise InputError(message, (self.section,))
            options = {**options, choice.main: argument.strip()}
        return {self.selector: choice.name, **options}


BASES: Registry[Any] = Registry("basis", "family", "hat")
SOLVERS: Registry[Any] = Registry("solver", "method", "auto")
REGISTRIES = {"basis": BASES, "solver": SOLVERS}
