"""One path through each dependency. `make lowest` runs this file under their lowest versions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatialbayes as sb

RASTERS = Path(__file__).parent / "data" / "read" / "rasters"


def test_files_are_read_and_written(tmp_path):
    areas = sb.data.areas(sb.datasets.path("nc_sids") / "counties.gpkg", id="FIPS")
    areas[["SID74"]].to_dataframe()["SID74"].to_frame("deaths").to_excel(tmp_path / "a.xlsx")
    joined = sb.data.join(areas, tmp_path / "a.xlsx", "area")
    assert joined["deaths"].sum() == 667
    sb.export(sb.data.grid(RASTERS / "dem.nc"), tmp_path / "dem.tif")
    assert sb.data.slope(tmp_path / "dem.tif").mean() == pytest.approx(7.94, abs=0.005)


@pytest.mark.filterwarnings("ignore::spatialbayes.errors.FitWarning")
def test_a_table_is_fitted_scored_saved_and_loaded(tmp_path):
    rng = np.random.default_rng(0)
    x, y, a = rng.random((3, 40))
    table = pd.DataFrame({"x": x, "y": y, "a": a, "z": 3 * a + rng.normal(0, 0.2, 40)})
    table.to_csv(tmp_path / "sites.csv", index=False)
    model = sb.models.glmm(sb.data.points(tmp_path / "sites.csv"), "z ~ a", "gaussian", None)
    fit = sb.fit(model, draws=200, tune=200, chains=2, cores=1, seed=1)
    assert fit.summary().loc["coef[a]", "mean"] == pytest.approx(
        np.polyfit(a, table["z"], 1)[0], abs=0.05
    )
    fit.save(tmp_path / "fit.nc")
    assert sb.load(tmp_path / "fit.nc").loo().elpd == pytest.approx(fit.loo().elpd)
