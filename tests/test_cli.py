import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import support

import spatialbayes as sb
from spatialbayes import files, recipes
from spatialbayes.cli import main
from spatialbayes.models.base import KINDS

CATALOGUE = Path(__file__).parents[1] / "models"


def test_the_demo_converges_and_writes_its_files(tmp_path):
    assert main(["demo", "--out", str(tmp_path), "--quiet"]) == 0
    maps = {"cover", "population", "population_field", "cover_field", "log_odds_ratios"}
    maps |= {"effects", "calibration"}
    assert {path.name for path in tmp_path.iterdir()} == {
        "fit.nc",
        "summary.csv",
        "effects.csv",
        "report.html",
        *(f"{m}.png" for m in maps),
    }
    table = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    assert table.r_hat.max() <= 1.01
    assert table.ess_bulk.min() >= 400
    # An independent prototype of this model found these three values.
    assert table.loc["cover_coef[residents]", "mean"] == pytest.approx(-0.015, abs=0.001)
    assert table.loc["population_field_sd", "mean"] ** 2 == pytest.approx(1.9, abs=0.15)
    assert table.loc["cover_field_sd", "mean"] ** 2 == pytest.approx(9.0, abs=0.4)
    fit = sb.load(tmp_path / "fit.nc")
    assert fit.check().ok
    assert "expected log predictive density is -" in (tmp_path / "report.html").read_text()
    assert not fit.idata["sample_stats"]["diverging"].any()
    assert fit.predict(target="population")["mean"].sum() == pytest.approx(377_779)


@pytest.mark.parametrize("name", KINDS)
def test_every_model_has_a_card_and_a_recipe(name):
    assert f"sb.models.{name}(" in (CATALOGUE / name / "README.md").read_text()
    assert tomllib.loads((CATALOGUE / name / "recipe.toml").read_text())["model"] == name


RECIPE = """
model = "disaggregation"
[data.areas]
source = "towns.gpkg"
id = "code"
[data.grid.source]
height = { coarsen = "height.tif", factor = 2 }
inland = { distance = "coast.gpkg" }
[arguments]
formula = "people ~ height + inland"
[priors]
field_variance = { distribution = "InverseGamma", alpha = 2, beta = 0.23 }
[sampling]
seed = 1
draws = 50
"""


@pytest.fixture
def folder(tmp_path, rng):
    towns = support.frame(crs="EPSG:32631", people=[310, 95, 240, 420, 130, 88, 25])
    towns.to_file(tmp_path / "towns.gpkg")
    towns.boundary.to_file(tmp_path / "coast.gpkg")
    support.layer(rng.normal(size=(8, 20)), 0.5, crs="EPSG:32631").rio.to_raster(
        tmp_path / "height.tif"
    )
    return tmp_path


@pytest.mark.filterwarnings("default::spatialbayes.errors.FitWarning")
def test_a_recipe_reads_gis_files_beside_it(folder, capsys):
    (folder / "recipe.toml").write_text(RECIPE, encoding="utf-8-sig")
    assert main(["fit", str(folder / "recipe.toml"), "--out", str(folder / "out"), "--quiet"]) == 0
    assert "warning: " in capsys.readouterr().err  # 50 draws are too few
    fit = sb.load(folder / "out" / "fit.nc")
    assert list(fit.summary().index) == [
        "coef[Intercept]",
        "coef[height]",
        "coef[inland]",
        "field_sd",
        "within_scale",
    ]
    assert fit.priors["field_variance"] == sb.Prior("InverseGamma", alpha=2, beta=0.23)
    np.testing.assert_allclose(fit.data["inland"][0, 0], 0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("formula =", "fromula =", "Did you mean 'formula'"),
        ('"disaggregation"', '"disagregation"', "Did you mean 'disaggregation'"),
        ("towns.gpkg", "absent.gpkg", "There is no file"),
        ("factor = 2", "how = 'mean'", "Add 'factor'"),
        ("seed = 1", "seed = one", "not valid TOML"),
        ("draws = 50", "draws = 'many'", "draws must be a whole number"),
        ("+ inland", "+ __import__('os')", "no function '__import__'"),
    ],
)
def test_a_bad_recipe_gets_one_clear_line(folder, capsys, old, new, message):
    (folder / "recipe.toml").write_text(RECIPE.replace(old, new))
    assert main(["fit", str(folder / "recipe.toml"), "--out", str(folder / "out")]) == 2
    assert message in capsys.readouterr().err


def test_the_cells_of_a_relief_are_a_file_beside_the_recipe(folder):
    heights = sb.data.raster(folder / "height.tif")
    sb.export(sb.data.coarsen(heights, 2), folder / "coarse.tif")
    (folder / "recipe.toml").write_text(
        'model = "car_regression"\narguments = { formula = "height ~ rough" }\n[data.grid.source]\n'
        'height = "coarse.tif"\nrough = { relief = "height.tif", cell = "coarse.tif" }'
    )
    found = recipes.read(folder / "recipe.toml")[0]._specification.data["rough"]
    blocks = heights.coarsen(y=2, x=2)
    np.testing.assert_allclose(found.sortby("y"), (blocks.max() - blocks.min()).sortby("y"))


def test_a_grid_may_hold_distances_alone(folder):
    text = (
        'model = "disaggregation"\narguments = { formula = "people ~ inland" }\n'
        '[data.areas]\nsource = "towns.gpkg"\n'
        '[data.grid]\nlike = "height.tif"\nsource = { inland = { distance = "coast.gpkg" } }'
    )
    (folder / "recipe.toml").write_text(text)
    found = recipes.read(folder / "recipe.toml")[0]._specification.data["inland"]
    np.testing.assert_array_equal(
        found, sb.data.distance(folder / "coast.gpkg", folder / "height.tif")
    )
    (folder / "recipe.toml").write_text(text.replace('"height.tif"', '"inland"'))
    with pytest.raises(sb.DataError, match="no cells of its own"):
        recipes.read(folder / "recipe.toml")


def test_labels_in_a_csv_are_never_spreadsheet_formulas(tmp_path):
    files.write_csv(pd.DataFrame({"mean": [-1.0]}, index=["=1+1"]), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[1] == "'=1+1,-1.0"
