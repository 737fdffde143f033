"""`solver.start`: where an iteration begins. Any solver takes it, as it takes a label."""

from typing import Any

from fem_cli.config.values import folded, formula_text
from fem_cli.errors import InputError

START = "start"
START_KEY = ("solver", START)


def read_start(value: Any) -> float | str | None:
    """None for zero. A random start has its seed spelled out, as in random:0."""
    if value is None or folded(value) in ("zero", "0"):
        return None
    word, _, seed = folded(value).partition(":")
    if word == "random" and not (seed.strip() or "0").isdecimal():
        raise InputError("a seed is a whole number, as in random:7", START_KEY)
    if word == "random":
        return f"random:{int(seed.strip() or 0)}"
    if word == "auto" or isinstance(value, bool | dict | list):
        raise InputError("give zero, random or a formula", START_KEY)
    return formula_text(value)


def seed_of(start: float | str) -> int | None:
    """That of a random start, and None for a formula."""
    word, _, seed = str(start).partition(":")
    return int(seed) if word == "random" else None
