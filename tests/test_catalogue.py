"""Every recipe runs, and the manual keeps up with the code."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import support

import spatialbayes as sb
from spatialbayes import recipes

ROOT = Path(__file__).parents[1]
# The kriging tests run that recipe in full.
RECIPES = [path for path in sorted(ROOT.glob("models/*/*.toml")) if path.parent.name != "kriging"]


@pytest.mark.parametrize("path", RECIPES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_recipe_runs_with_few_draws(path):
    model, sampling = recipes.read(path)
    table = support.quick_fit(model, **sampling | {"draws": 20, "tune": 40, "chains": 1}).summary()
    assert np.isfinite(table["mean"]).all() and (table["sd"] > 0).all()


def test_the_interface_page_lists_every_public_name():
    page = (ROOT / "docs" / "interface.md").read_text()
    rows = dict(re.findall(r"^\| `(sb[.\w]*|Fit)` \| (.*) \|$", page, re.MULTILINE))
    public = {"sb": [], "Fit": [name for name in dir(sb.Fit) if name[0] != "_"] + ["idata"]}
    for name in sb.__all__:
        if inspect.ismodule(value := getattr(sb, name)):
            public[f"sb.{name}"] = value.__all__
        else:
            public["sb"].append(name)
    listed = {home: set(re.findall(r"`(\w+)`", names)) for home, names in rows.items()}
    assert listed == {home: set(names) for home, names in public.items()}


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("models/*/README.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)(?:#([^)]*))?\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
                assert anchor in anchors, f"{page}: {path}#{anchor}"
