"""What varies in a study, as it was asked for: the axes that a pivot or a figure can run along."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fem_cli.config.choices import REGISTRIES, Registry
from fem_cli.config.load import key_path
from fem_cli.errors import dotted

Setting = dict[str, Any]  # the varied keys of one run, with their values
_UNKNOWN_OPTION = "value"  # stands for the main option of a plugin that is not loaded


@dataclass(frozen=True)
class Along:
    """The runs of a study, seen along one key.

    Attributes:
        values: That key's value in each run, or None.
        others: Each run's other settings. Runs with equal ones form a row, or a line.
    """

    values: list[Any]
    others: list[Setting]


class Variation:
    """From the `settings` of each run. In `lagrange:2`, the 2 counts as `basis.degree`."""

    def __init__(self, settings: Iterable[Mapping[str, Any]]) -> None:
        self._settings = [_without_repeats(each) for each in settings]
        stated = [key for each in self._settings for key in each]
        implied = [key for each in self._settings for key in _split(each)]
        self.keys = list(dict.fromkeys([*stated, *implied]))

    def find(self, name: str) -> str | None:
        """The key that is meant by its whole name, or by the last part of no other."""
        if (whole := dotted(key_path(name))) in self.keys:
            return whole
        ending = [key for key in self.keys if key.rpartition(".")[2] in (name.strip(), whole)]
        return ending[0] if len(ending) == 1 else None

    def along(self, key: str) -> Along:
        """Keys that move in step with it, as in `cases`, are no part of the others."""
        settings = [each if key in each else _split(each, key) for each in self._settings]
        values = [each.get(key) for each in settings]
        # Two families that happen to have different degrees are still two lines.
        families = {name for name in REGISTRIES if self._has_families(name, key)}
        kept = [
            other
            for other in self.keys
            if other != key
            and (other in families or not _follows([each.get(other) for each in settings], values))
        ]
        others = [{other: each[other] for other in kept if other in each} for each in settings]
        return Along(values, others)

    def _has_families(self, section: str, key: str) -> bool:
        return any(key not in each and key in _split(each) for each in self._settings) and (
            key.startswith(f"{section}.")
        )


def _follows(followers: Sequence[Any], leaders: Sequence[Any]) -> bool:
    """Whether each leader always comes with the same follower, and there are several of these."""
    pairs = {(repr(a), repr(b)) for a, b in zip(leaders, followers, strict=True)}
    return len(pairs) == len({a for a, _ in pairs}) and len({b for _, b in pairs}) > 1


def _main_key(registry: Registry[Any], name: str) -> str:
    choice = registry.choices.get(name)
    return f"{registry.section}.{choice.main if choice and choice.main else _UNKNOWN_OPTION}"


def _without_repeats(setting: Mapping[str, Any]) -> Setting:
    """`sor` for `sor:1.5`, if omega is a setting of its own."""
    plain = dict(setting)
    for section, registry in REGISTRIES.items():
        name, colon, _ = str(setting.get(section)).partition(":")
        if colon and name in registry.choices and _main_key(registry, name) in setting:
            plain[section] = name
    return plain


def _split(setting: Setting, only: str | None = None) -> Setting:
    """With the number in a name such as `sor:1.5` as a setting of its own."""
    split = dict(setting)
    for section, registry in REGISTRIES.items():
        name, _, argument = str(setting.get(section)).partition(":")
        key = _main_key(registry, name)
        if key not in setting and only in (None, key):
            with suppress(ValueError):
                number = float(argument)
                split |= {section: name, key: int(number) if number.is_integer() else number}
    return split
