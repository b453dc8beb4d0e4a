"""Against spatstat's ppm on four real patterns."""

import numpy as np
import pandas as pd
import pytest
import support

import spatialbayes as sb
from spatialbayes.patterns import AreaInteraction, Geyer, MultiStrauss, Strauss

AMACRINE = MultiStrauss({("off", "off"): 0.09, ("on", "off"): 0.03, ("on", "on"): 0.09})
CASES = [
    ("swedishpines", "strauss", Strauss(7), "border"),
    ("swedishpines", "strauss", Strauss(7), "none"),
    ("redwood", "geyer", Geyer(0.0525, 2), "border"),
    ("redwood", "geyer", Geyer(0.0525, 2), "none"),
    ("redwood", "area_interaction", AreaInteraction(0.0375), "border"),
    ("amacrine", "multitype_strauss", AMACRINE, "border"),
    ("amacrine", "multitype_strauss", AMACRINE, "none"),
]


def pattern(folder, **options):
    window = pd.read_csv(folder / "window.csv").loc[0, ["xmin", "xmax", "ymin", "ymax"]]
    return sb.data.pattern(folder / "points.csv", tuple(window), **options)


@pytest.mark.parametrize(("name", "key", "interaction", "correction"), CASES)
def test_gibbs_fits(shared_data, reference, name, key, interaction, correction):
    expected, marked = reference(name)[key][correction], name == "amacrine"
    model = sb.models.point_process(
        pattern(shared_data / name, mark="type" if marked else None),
        "~ type" if marked else "~ 1",
        interaction,
        border="auto" if correction == "border" else 0,
    )
    found = sb.mle(model)
    assert found.n == expected["n_points_in_A"]
    totals = model.rvs_to_values[model["response"]].get_value()
    np.testing.assert_allclose(totals, expected["data_statistic_sums"], rtol=0.002)
    exact = expected.get("coef_midpoint_2000", expected["coef_nd512"])
    np.testing.assert_allclose(found.params, exact, atol=0.01)
    fit = support.converged_fit(model)
    np.testing.assert_allclose(fit.summary()["sd"], expected["se"], rtol=0.25)
    assert (abs(fit.summary()["median"] - exact) < 0.5 * np.array(expected["se"])).all()
    doubts = [check.name for check in fit.check() if check.status == "warn"]
    assert doubts == ["curvature"] * (key == "area_interaction")  # ppm's is nearly singular too


def test_the_poisson_fit_of_bei(shared_data, reference):
    folder, expected = (
        shared_data / "bei",
        reference("bei")["poisson_exact_integral"]["floor_lookup"],
    )
    data = pattern(folder, covariates={name: folder / f"{name}.tif" for name in ("elev", "grad")})
    model = sb.models.point_process(data, "~ elev + grad")
    found = sb.mle(model)
    np.testing.assert_allclose(found.params, expected["coef"], rtol=1e-6)
    assert (found.method, found.loglik) == ("ml", pytest.approx(expected["loglik"], rel=1e-9))
    np.testing.assert_allclose(
        support.converged_fit(model).summary()["sd"], expected["se"], rtol=0.06
    )
