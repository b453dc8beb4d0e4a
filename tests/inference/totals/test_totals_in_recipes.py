from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import support

import spatialbayes as sb
from spatialbayes import recipes
from spatialbayes.cli import main
from spatialbayes.models.base import SpatialModel
from spatialbayes.report import page

SAVED = Path(__file__).parents[2] / "fixtures" / "v1" / "disaggregation.nc"
RECIPE = """
model = "disaggregation"
[data.areas]
source = "towns.gpkg"
[data.grid.source]
height = "height.tif"
[arguments]
formula = "people ~ height"
within = "none"
[totals]
regions = "zones.gpkg"
id = "code"
"""


@pytest.fixture
def recipe(tmp_path, rng, monkeypatch):
    """Writes a recipe, whose model is read but not built, and whose fit is a saved one."""
    crs, zones = "EPSG:32631", {"south": (0, 0, 5, 2), "north": (0, 2, 5, 4)}
    support.frame(crs=crs, people=[310, 95, 240, 420, 130, 88, 25]).to_file(tmp_path / "towns.gpkg")
    support.frame(zones, crs, people=[405, 660]).to_file(tmp_path / "zones.gpkg")
    support.layer(rng.normal(100, 30, (8, 20)), 0.5, crs=crs).rio.to_raster(tmp_path / "height.tif")
    monkeypatch.setattr(
        SpatialModel, "__init__", lambda it, own: vars(it).update(_specification=own)
    )
    monkeypatch.setattr(sb, "fit", lambda *_, **__: sb.load(SAVED), raising=False)
    monkeypatch.setattr(page, "figures", lambda _: {})
    monkeypatch.setattr(page, "write", lambda *_: None)

    def write(old="", new=""):
        (tmp_path / "recipe.toml").write_text(RECIPE.replace(old, new))
        return tmp_path / "recipe.toml"

    return write


@pytest.mark.parametrize("new", ["", '[totals.new.grid.source]\nheight = "height.tif"'])
def test_the_command_writes_totals(recipe, tmp_path, new):
    path, out = recipe('id = "code"', f'id = "code"\n{new}'), tmp_path / "out"
    assert main(["fit", str(path), "--out", str(out), "--quiet"]) == 0
    for table in (pd.read_csv(out / "totals.csv"), gpd.read_file(out / "totals.gpkg")):
        assert table["region"].tolist() == ["south", "north"]
        assert table["mean"][1] == 660
    assert (out / "totals.png").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('id = "code"', 'id = "cod"', "Did you mean 'code'"),
        ('id = "code"', 'how = "total"', "Unknown how"),
        ('id = "code"', 'weights = "hieght"', "Did you mean 'height'"),
        ("regions =", "region =", "Did you mean 'regions'"),
        ("zones.gpkg", "absent.gpkg", "There is no file"),
    ],
)
def test_bad_totals_stop_before_sampling(recipe, tmp_path, capsys, old, new, message):
    assert main(["fit", str(recipe(old, new)), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize("also", ['"zones.gpkg"', '{ source = "zones.gpkg", id = "code" }'])
def test_a_recipe_says_none_and_names_a_second_layer(recipe, also):
    own = recipes.read(recipe("[totals]", f"also = {also}\n[totals]"))[0]._specification
    assert own.arguments["within"] is None and own.arguments["also"]
