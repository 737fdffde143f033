"""Where the shipped configs are, and what they are about."""

import re
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries the folder inside the package; a checkout has it beside the package.
FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_STEADY = "Steady problems"
_SHAPES = "Shapes and corners"
_HEAT = "Heat"
_NONLINEAR = "Nonlinear and coupled"
_BY_TYPE = {"ode": "ODEs as written", "eigen": "Eigenproblems"}
_SUBJECTS = (_STEADY, _SHAPES, _HEAT, _NONLINEAR, *_BY_TYPE.values())  # any other follows these
_SUBJECT_LINE = re.compile(r"^# Subject:(.+)\n", re.MULTILINE)
_END_OF_A_SENTENCE = re.compile(r"(?<=[.?]) (?![^(]*\))")  # not within brackets
_SOLUTION = re.compile(r"\bu(_[xyzr])?\b")  # in a formula, which makes it nonlinear


def example_names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.yaml"))


class Example(NamedTuple):
    name: str
    summary: str  # the first sentence of the comment at its top


def examples_by_subject() -> dict[str, list[Example]]:
    """An example names its subject in a comment, `# Subject: Heat`, or else its problem does."""
    found: dict[str, list[Example]] = {subject: [] for subject in _SUBJECTS}
    for name in example_names():
        text = (FOLDER / f"{name}.yaml").read_text(encoding="utf-8")
        stated = _SUBJECT_LINE.search(text)
        subject = stated[1].strip() if stated else _subject_of(text)
        found.setdefault(subject, []).append(Example(name, _summary(text)))
    return {subject: examples for subject, examples in found.items() if examples}


def _summary(text: str) -> str:
    lines = _SUBJECT_LINE.sub("", text).strip().splitlines()
    comment = " ".join(line[1:].strip() for line in takewhile(lambda x: x.startswith("#"), lines))
    return _END_OF_A_SENTENCE.split(comment)[0]


def _subject_of(text: str) -> str:
    import yaml  # `fem --help` must not wait for it

    config = yaml.safe_load(text)
    problem = config["problem"]
    if problem["type"] in _BY_TYPE:
        return _BY_TYPE[problem["type"]]
    if "nonlinear" in config or "fields" in problem or _SOLUTION.search(str(problem)):
        return _NONLINEAR
    if problem["type"] == "heat":
        return _HEAT
    return _STEADY if set(problem["domain"]) <= set("xyzr") else _SHAPES
