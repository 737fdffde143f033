"""Fluxes, extremes, gradients and crossings, in a run's summary."""

from collections.abc import Sequence

from fem_cli.record import Record, Steepest

Fact = tuple[str, str]  # a label and its text

_NOISE = 1e-12  # beside the largest of some numbers, what is smaller is shown as 0
_PLACE_NOISE = 1e-8  # and so for coordinates, which a flat top fixes less sharply


def answer_facts(run: Record) -> list[Fact]:
    """The lines of the summary."""
    facts = []
    least, greatest = run["minimum"], run["maximum"]
    if least and greatest:
        values = _texts([least["value"], greatest["value"]])
        facts.append(("minimum", f"{values[0]} at {_place_text(least['at'])}"))
        facts.append(("maximum", f"{values[1]} at {_place_text(greatest['at'])}"))
    if steepest := run["steepest"]:
        facts.append(("largest gradient", _steepest_text(steepest)))
    if run["gradients"] and not any(run["derivatives"] or []):
        scale = steepest["on_this_mesh"] if steepest and steepest["value"] else 0.0
        vectors = (_vector_text(_texts(each, scale=scale)) for each in run["gradients"])
        facts.append(("gradients", ", ".join(vectors)))
    if fluxes := run["flux"]:
        parts = zip(fluxes, _texts(list(fluxes.values())), strict=True)
        facts.append(("flux in", ", ".join(f"{name} {text}" for name, text in parts)))
    levels = run["time"].get("levels", []) if run["time"] else []
    for level, times in zip(levels, run["crossings"] or [], strict=False):
        texts = ("never" if time is None else f"t = {time:.8g}" for time in times)
        facts.append((f"reaches {level:.8g}", ", ".join(texts)))
    return facts


def _texts(
    values: Sequence[float | None], digits: int = 8, noise: float = _NOISE, scale: float = 0.0
) -> list[str]:
    """The record holds null for a value that is not finite."""
    floor = noise * max([scale, *(abs(value) for value in values if value is not None)])
    return [
        "undefined" if value is None else f"{value if abs(value) > floor else 0:.{digits}g}"
        for value in values
    ]


def _vector_text(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def _place_text(point: list[float]) -> str:
    return _vector_text(_texts(point, 6, _PLACE_NOISE))


def _steepest_text(steepest: Steepest) -> str:
    (size,), singular = _texts([steepest["on_this_mesh"]], 6), steepest["singular_at"]
    if singular is None:
        error = steepest.get("estimated_error")
        doubt = "" if error is None else f", estimated error {error:.1e}"
        return f"{size} at {_place_text(steepest['at'])}{doubt}"
    if steepest["value"] is None:
        return f"unbounded at {_place_text(singular)}; this mesh gives {size}, and finer ones more"
    return (
        f"{size} at {_place_text(steepest['at'])}, "
        f"but finer meshes may find more at the singular point {_place_text(singular)}"
    )
