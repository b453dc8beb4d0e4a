"""Against R's table, glm and mgcv. The fit of all three classes is in benchmarks/."""

import numpy as np
import pytest
import support

import spatialbayes as sb

FACTORS = ["elevation", "slope", "dist_built_1985"]
CLASSES = {"forest": 1, "built": 2, "other": 3}


@pytest.fixture(scope="module")
def plum(shared_data):
    names = [*FACTORS, "landuse_1985", "landuse_1991", "landuse_1999"]
    return sb.data.grid({name: shared_data / "plum_island" / f"{name}.tif" for name in names})


@pytest.fixture(scope="module")
def building(plum):
    """The reference's question: is a forest cell built on, or not?"""
    forest = {f"forest_{y}": plum[f"landuse_{y}"].where(lambda c: c == 1) for y in (1985, 1991)}
    built = {f"built_{y}": 1.0 + (plum[f"landuse_{y}"] == 2) for y in (1991, 1999)}
    return plum.assign(forest | built)


@pytest.mark.parametrize(("before", "after"), [(1985, 1991), (1991, 1999), (1985, 1999)])
def test_the_odds_without_terms_are_ratios_of_the_counts(plum, reference, before, after):
    counts = reference("plum_island")["transitions"][f"from_{before}_to_{after}"]
    model = sb.models.transitions(plum, f"landuse_{before}", f"landuse_{after}", classes=CLASSES)
    found = sb.mle(model)
    assert found.n == np.sum(counts) == 113_563
    assert np.exp(found.params).to_dict() == pytest.approx(
        {
            f"{a}_to_{b}_coef[Intercept]": counts[i][j] / counts[i][i]
            for i, a in enumerate(CLASSES)
            for j, b in enumerate(CLASSES)
            if i != j and counts[i][j]
        },
        rel=1e-9,
    )


def test_the_glm_matches_r(building, reference):
    glm = reference("plum_island")["forest_to_built"]["glm"]
    found = sb.mle(sb.models.transitions(building, "forest_1985", "built_1991", "+".join(FACTORS)))
    np.testing.assert_allclose(found.params, list(glm["beta"].values()), rtol=1e-6)
    assert (-2 * found.loglik, found.aic) == pytest.approx((glm["deviance"], glm["aic"]), rel=1e-9)


def test_the_gam_predicts_as_well_as_mgcv(building, reference):
    expected = reference("plum_island")["forest_to_built"]
    terms = " + ".join(f"s({name})" for name in FACTORS)
    model = sb.models.transitions(building, "forest_1985", "built_1991", terms)
    fit = support.quick_fit(model, draws=200, tune=150, chains=2)
    fitted = sb.landcover.skill(fit).loc["1_to_2"]
    later = sb.landcover.skill(fit, "forest_1991", "built_1999").loc["1_to_2"]
    assert (later["cells"], later["changed"]) == (expected["n_test"], expected["events_test"])
    gam = expected["gam"]
    assert later["auc"] >= gam["auc_1991_1999"] - 0.01
    assert fitted["auc"] == pytest.approx(gam["auc_1985_1991"], abs=0.005)
    assert fitted["deviance_explained"] == pytest.approx(gam["deviance_explained"], abs=0.002)
