"""The pages that scripts write are current."""

import runpy

import pytest

from fem_cli.examples import example_names
from tests.support import ROOT


@pytest.mark.parametrize(("name", "target"), [("api", "reference"), ("gallery", "gallery")])
def test_a_page_is_current(name, target):
    script = runpy.run_path(str(ROOT / f"docs/write_{name}.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), f"run `make {target}`"


def test_the_gallery_has_one_picture_of_each_example():
    assert sorted(path.stem for path in ROOT.glob("docs/gallery/*.png")) == example_names()
