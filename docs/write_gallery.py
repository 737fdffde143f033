"""Solve every example, and write docs/gallery.md with one figure of each."""

import io
import tempfile
from pathlib import Path

from PIL import Image

import fem_cli
from fem_cli.examples import FOLDER, examples_by_subject
from fem_cli.report.page import figures_of
from fem_cli.report.plotting import Saved, house_style
from fem_cli.report.text import for_markdown
from fem_cli.study.saved import load_results

PAGE = Path(__file__).with_name("gallery.md")
PICTURES = Path(__file__).with_name("gallery")
_WIDTH, _COLOURS = 640, 96  # of a picture, in pixels; few colours keep the files small

# The figure of its report that stands for an example, if that is not the first.
_CHOSEN = {
    "accuracy": "cycles",
    "bratu": "branch",
    "bvp": "error-mesh",
    "cracked-plate": "mesh",
    "heat": "snapshots",
    "l-shape": "error-mesh",
    "omega": "against-solver-omega",
    "plates": "error-mesh",
    "smoothing": "smoothing",
    "string": "spectrum",
}


def page() -> str:
    lines = [
        "# Gallery",
        "",
        "`fem init NAME` writes an example, and `fem compare NAME.yaml --report` draws its figure "
        "among others.",
        "`make gallery` renews this page.",
    ]
    for subject, examples in examples_by_subject().items():
        lines += ["", f"## {subject}"]
        for name, summary in examples:
            lines += ["", f"[**{name}**](../configs/{name}.yaml): {for_markdown(summary)}"]
            lines += ["", f"![A figure of the example {name}](gallery/{name}.png)"]
    return "\n".join(lines) + "\n"


def draw(name: str, folder: Path) -> None:
    """From the example's results in the folder."""
    stream = io.BytesIO()
    with house_style():
        figures = figures_of(Saved(load_results(folder), folder))
        drawn = next(each for each in figures if each.name == _CHOSEN.get(name, each.name))
        drawn.figure.savefig(stream, format="png", dpi=130, bbox_inches="tight")
    picture = Image.open(stream).convert("RGB")
    picture.thumbnail((_WIDTH, _WIDTH), Image.Resampling.LANCZOS)
    picture.quantize(_COLOURS).save(PICTURES / f"{name}.png", optimize=True)


def main() -> None:
    PICTURES.mkdir(exist_ok=True)
    for examples in examples_by_subject().values():
        for name, _ in examples:
            with tempfile.TemporaryDirectory() as folder:
                fem_cli.compare(FOLDER / f"{name}.yaml", out=folder)
                draw(name, Path(folder))
    PAGE.write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    main()
