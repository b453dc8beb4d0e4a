from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings, strategies as st
from scipy import stats
from scipy.spatial.distance import cdist
from shapely.affinity import affine_transform, translate

import spatialbayes as sb
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.data.pattern.windows import Window
from spatialbayes.patterns import directions, envelope, intensity, summary
from spatialbayes.patterns.estimators.kernel_smoothing import centres, smooth
from spatialbayes.patterns.exploratory import envelopes
from spatialbayes.patterns.exploratory.given_intensity import Trend

HOLED = shapely.Polygon([(0, 0), (10, 1), (9, 7), (5, 5), (1, 8)], [[(3, 2), (5, 2), (4, 4)]])
SQUARE = shapely.box(0, 0, 10, 10)
R = np.array([0.4, 0.8, 1.3])
# The last two points are on a corner and on the edge of the hole.
XY = np.vstack([Window(HOLED).uniform(58, np.random.default_rng(1)), [[5, 5], [4, 2]]])
KIND = np.array(["a", "b", "b"] * 20)
GAPS = cdist(XY, XY) + np.diag(np.full(60, np.inf))
MARGINS = shapely.distance(shapely.points(XY), HOLED.boundary)


def uniform(count, shape=SQUARE, seed=0):
    return sb.data.pattern(Window(shape).uniform(count, np.random.default_rng(seed)), shape)


def observed(*arguments, **options):
    return summary(*arguments, **options)["observed"].values


@pytest.fixture(scope="module")
def holed():
    table = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "kind": KIND})
    return sb.data.pattern(table, HOLED, mark="kind")


@pytest.fixture(scope="module")
def real(shared_data):
    def read(name, *layers):
        window = pd.read_csv(shared_data / name / "window.csv").iloc[0]
        covariates = {layer: shared_data / name / f"{layer}.tif" for layer in layers}
        return sb.data.pattern(shared_data / name / "points.csv", window, covariates)

    return read


@pytest.mark.parametrize("name", ["swedishpines", "redwood"])
def test_summaries_match_the_reference(name, real, reference):
    data, known = real(name), reference(name)["summary_functions"]
    values, r = known["values"], known["values"]["r"]
    for key in ("K_border", "K_isotropic", "K_translation", "G_rs", "G_km"):
        np.testing.assert_allclose(observed(data, key[0], r, correction=key[2:]), values[key], 1e-8)
    for key in ("rs", "km"):
        f = observed(data, "F", r, correction=key, spacing=known["f_pixel"])
        np.testing.assert_allclose(f, values[f"F_{key}"], atol=1e-3)
    j = observed(data, "J", r, correction="rs", spacing=known["f_pixel"])
    np.testing.assert_allclose(j, np.array(values["J_rs"], float), 1e-3)
    np.testing.assert_allclose(np.pi * observed(data, "L", r) ** 2, values["K_isotropic"], 1e-8)


@pytest.mark.parametrize(("name", "r"), [("swedishpines", 1.5), ("redwood", 0.0275)])
def test_the_default_f_is_not_misled_by_rounded_coordinates(name, r, real):
    found = Pattern.of(real(name))
    core = found.window.eroded(r).shape
    exact = (shapely.multipoints(found.xy).buffer(r, 128) & core).area / core.area
    np.testing.assert_allclose(observed(found.data, "F", r, correction="border"), exact, atol=5e-4)


def test_inhomogeneous_summaries_match_the_reference(real, reference):
    data, values = real("swedishpines"), reference("swedishpines")["inhomogeneous"]["values"]
    for key, options in {
        "K_isotropic": {},
        "K_translation": {"correction": "translation"},
        "G": {"lowest": 0.005},
        "F": {"lowest": 0.005, "spacing": 0.25},
        "J": {"lowest": 0.005, "spacing": 0.25},
    }.items():
        options["intensity"] = lambda x, y: np.exp(-5.2 + 0.006 * x)
        np.testing.assert_allclose(
            observed(data, key[0], values["r"], **options), values[key], 1e-8
        )


@pytest.mark.parametrize("correction", ["isotropic", "translation"])
def test_k_weighted_by_a_raster_matches_the_reference(correction, real, reference):
    data, values = real("bei", "elev", "grad"), reference("bei")["inhomogeneous_K"]["values"]
    data["rate"] = np.exp(-8.56 + 0.0214 * data["elev"] + 5.84 * data["grad"])
    # The peer gives points on a line between pixels to the even one.
    peer = data["rate"].sel(
        x=5 * np.round(data["point_x"] / 5), y=5 * np.round(data["point_y"] / 5)
    )
    for rate, tolerance in ((peer, 1e-8), ("rate", 1e-3)):
        found = observed(data, "K", values["r"], correction=correction, intensity=rate)
        np.testing.assert_allclose(found, values[f"K_{correction}"], tolerance)


@pytest.mark.parametrize(("correction", "tolerance"), [("isotropic", 1e-5), ("translation", 1e-3)])
def test_k_in_a_polygon_matches_brute_force(holed, correction, tolerance):
    weights = np.zeros(GAPS.shape)
    for i, j in np.argwhere(R[-1] >= GAPS):
        if correction == "isotropic":
            circle = shapely.Point(XY[i]).buffer(GAPS[i, j], 256).exterior
            weights[i, j] = circle.length / (circle & HOLED).length
        else:
            weights[i, j] = HOLED.area / (HOLED & translate(HOLED, *XY[i] - XY[j])).area
    sums = HOLED.area * weights * (R[:, None, None] >= GAPS)
    found = observed(holed, "K", R, correction=correction)
    np.testing.assert_allclose(found, sums.sum(axis=(1, 2)) / (60 * 59), tolerance)
    found = observed(holed, "K", R, correction=correction, between=("a", "b"))
    across = sums[:, KIND == "a"][:, :, KIND == "b"]
    np.testing.assert_allclose(found, across.mean(axis=(1, 2)), tolerance)


def test_border_and_censored_estimates_in_a_polygon_match_brute_force(holed):
    rate = 0.6 + XY[:, 0] / 10
    k = [np.sum((r >= GAPS)[r <= MARGINS] / np.outer(rate, rate)[r <= MARGINS]) for r in R]
    found = observed(holed, "K", R, correction="border", intensity=rate)
    np.testing.assert_allclose(found, k / np.array([np.sum(1 / rate[r <= MARGINS]) for r in R]))
    nearest, margins = GAPS[KIND == "b"][:, KIND == "a"].min(axis=1), MARGINS[KIND == "b"]
    found = summary(holed, "G", R, correction="reduced-sample", between=("b", "a"))
    np.testing.assert_allclose(found["observed"], [np.mean(nearest[margins >= r] <= r) for r in R])
    np.testing.assert_allclose(found["poisson"], 1 - np.exp(-20 / HOLED.area * np.pi * R**2))
    censored = stats.CensoredData.right_censored(np.minimum(nearest, margins), nearest > margins)
    found = observed(holed, "G", R, between=("b", "a"))
    np.testing.assert_allclose(found, stats.ecdf(censored).cdf.evaluate(R))
    discs, core = shapely.multipoints(XY).buffer(0.4, 64), HOLED.buffer(-0.4, 64)
    found = observed(holed, "F", 0.4, correction="border")
    np.testing.assert_allclose(found, (discs & core).area / core.area, atol=1e-3)


@settings(max_examples=8)
@given(st.floats(-6, 6), st.floats(-1e4, 1e4), st.permutations(range(58)), st.booleans())
def test_place_units_and_order_do_not_matter(power, shift, order, rectangular):
    scale, shape = 10**power, SQUARE if rectangular else HOLED
    moved = affine_transform(shape, [scale, 0, 0, scale, shift * scale, shift * scale])
    first = sb.data.pattern(XY[:58], shape)
    second = sb.data.pattern((XY[order] + shift) * scale, moved)
    for name, unit in (("G", 1), ("L", scale)):
        np.testing.assert_allclose(
            observed(second, name, R * scale) / unit, observed(first, name, R), 1e-7
        )
    np.testing.assert_allclose(
        intensity(second, "scott", "points") * scale**2,
        intensity(first, "scott", "points")[order],
        1e-3,
    )


@pytest.mark.parametrize(("shape", "count"), [(HOLED, 60), (SQUARE, 60), (SQUARE, 2100)])
def test_intensity_matches_a_dense_sum(shape, count):
    data = uniform(count, shape)
    xy, cells = Pattern.of(data).xy, centres(Cells.of(data))
    inside = shapely.contains_xy(shape, *cells.T)

    spread = 10 * stats.qmc.Sobol(2, seed=0).random_base2(17)
    spread = spread[shapely.contains_xy(shape, *spread.T)]

    def kernel(a, b):
        return np.exp(-cdist(a, b, "sqeuclidean") / (2 * 0.8**2)) / (2 * np.pi * 0.8**2)

    def dense(places, own=0):
        mass = kernel(places, spread).mean(axis=1) * shape.area
        return (kernel(places, xy).sum(axis=1) - own * kernel(xy[:1], xy[:1])[0]) / mass

    surface = intensity(data, 0.8).values.ravel()
    assert np.array_equal(np.isfinite(surface), inside)
    np.testing.assert_allclose(surface[inside][::1500], dense(cells[inside][::1500]), 5e-3)
    np.testing.assert_allclose(intensity(data, 0.8, "points")[:30], dense(xy[:30], 1), 5e-3)


def test_types_add_up_and_a_constant_stays_constant(holed):
    parts = intensity(holed, 1.0, by_type=True)
    np.testing.assert_allclose(parts.sum("kind", skipna=False), intensity(holed, 1.0), 1e-9)
    alone = intensity(holed.isel(point=KIND == "a"), 1.0, "points")
    np.testing.assert_allclose(intensity(holed, 1.0, "points", by_type=True)[KIND == "a"], alone)
    window, grid = Window(HOLED), Cells.of(holed)
    places = centres(grid)[window.contains(centres(grid))]
    flat = smooth(places, np.full(len(places), -grid.x.step * grid.y.step), window, grid, 1.0)
    np.testing.assert_allclose(flat[np.isfinite(flat)], -1, 0.02)


def test_bandwidths_meet_their_criteria(rng):
    xy = rng.normal(np.repeat([[3, 3], [7, 6]], 40, axis=0), 0.7)
    data = sb.data.pattern(xy, SQUARE)
    width = intensity(data, "cronie", "points").bandwidth
    sums = np.exp(-cdist(xy, xy, "sqeuclidean") / (2 * width**2)).sum(axis=1)
    assert np.sum(2 * np.pi * width**2 / sums) == pytest.approx(100, 1e-3)

    def score(width):
        return np.log(intensity(data, width, "points")).sum() - 100 * intensity(data, width).mean()

    best = intensity(data, "likelihood", "points").bandwidth
    assert score(best) > max(score(0.9 * best), score(1.1 * best))


@pytest.mark.parametrize("test", ["rank", "deviation"])
def test_the_global_test_sees_clusters_but_not_randomness(test):
    options = {"simulations": 19, "test": test, "r": np.linspace(0, 1.5, 12)}
    p = [envelope(uniform(40, seed=k), "L", seed=99 + k, **options).p_value for k in range(30)]
    assert 0.36 < np.mean(p) < 0.69  # 0.525, within three standard errors
    huddled = sb.data.pattern(XY / 2, SQUARE)
    found = envelope(huddled, "L", seed=1, **options)
    assert found.p_value == 1 / 20
    assert found.identical(envelope(huddled, "L", seed=1, **options))


def test_simulations_follow_the_intensity(holed, rng):
    surface = intensity(holed, 1.5, by_type=True)
    trend = Trend(surface, Pattern.of(holed))
    drawn = [trend.simulate(rng) for _ in range(200)]
    counts = np.mean([np.bincount(p.marks, minlength=2) for p in drawn], axis=0)
    np.testing.assert_allclose(counts, surface.mean(["y", "x"]) * HOLED.area, 0.05)
    found = envelope(holed, "K", 200, seed=1, r=R, intensity=lambda x, y: 0.4 + x / 5)
    np.testing.assert_allclose(found["mean"], np.pi * R**2, 0.08)


def test_a_fit_is_compared_with_its_own_replicates(holed, monkeypatch):
    made = [Pattern.of(uniform(count, HOLED)) for count in (30, 50, 70, 2)]
    made[-1] = made[-1].with_points(np.empty((0, 2)))
    model = SimpleNamespace(replicates=lambda draws, count, rng: iter(draws[:count]))
    model.data, model.member = holed, lambda label, draws: (model, draws)
    monkeypatch.setattr(envelopes, "PatternModel", SimpleNamespace)
    with pytest.warns(sb.DataWarning, match="undefined for 1 simulations"):
        found = envelope(
            SimpleNamespace(data=holed, _specification=model, _draws=made), "K", 4, r=R
        )
    curves = [observed(p.data, "K", R) for p in made[:3]]
    np.testing.assert_allclose(found["lower"], np.min(curves, axis=0))
    np.testing.assert_allclose(found["upper"], np.max(curves, axis=0))
    assert (found.null, found.level) == ("posterior predictive", 0.5)


def test_directions(rng):
    walk = sb.data.pattern([[1, 1], [1, 2], [2, 2], [1, 1.0001], [0, 1.0001]], SQUARE)
    np.testing.assert_allclose(directions(walk)["bearing"], [0, 90, 225, 270], atol=0.01)
    assert directions(walk, 0, bins=4)["count"].values.tolist() == [2, 1, 0, 1]
    angles = rng.vonmises(-0.1, 0.5, 50)
    found = directions(sb.data.pattern(5 + np.c_[np.sin(angles), np.cos(angles)], SQUARE), (5, 5))
    concentration, mean, _ = stats.vonmises.fit(angles, fscale=1)
    assert found["concentration"] == pytest.approx(concentration)
    assert found["mean_direction"] == pytest.approx(np.degrees(mean) % 360)
    assert found["expected"].sum() == pytest.approx(50)
    null = np.abs(np.exp(2j * np.pi * rng.random((20_000, 50))).mean(axis=1))
    assert found["p_value"] == pytest.approx(
        np.mean(null > found.resultant_length.item()), abs=0.01
    )


def test_figures_show_the_results(holed):
    axes = sb.plot.pattern(holed, intensity(holed, 1.0)).axes[0]
    assert [len(dots.get_offsets()) for dots in axes.collections] == [20, 40]
    assert (len(axes.lines), len(axes.images)) == (2, 1)
    found = envelope(holed, "L", 3, r=R, seed=0)
    np.testing.assert_allclose(
        sb.plot.envelope(found).axes[0].lines[0].get_ydata(), found.observed - R
    )
    found = directions(holed)
    bars = sb.plot.rose(found).axes[0].patches
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in bars], found["count"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: summary(d, "H"), "Unknown statistic"),
        (lambda d: summary(d, "K", [2, 1]), "increasing"),
        (lambda d: summary(d, "G", correction="isotropic"), "Unknown correction"),
        (lambda d: summary(d, "G", between=("a", "c")), "Unknown type 'c'"),
        (lambda d: summary(d.isel(point=[0]), "K"), "more points"),
        (lambda d: summary(d, "K", intensity=[1, 2]), "each of the 60"),
        (lambda d: summary(d, "K", intensity=np.arange(60)), "positive at every point"),
        (lambda d: summary(d, "K", intensity=lambda x, y: x - 5), "not negative"),
        (lambda d: summary(d, "J", intensity=1, lowest=2), "must not exceed"),
        (lambda d: summary(d, "F", spacing=1e-6), "too many pixels"),
        (lambda d: envelope(d, "K", intensity=np.ones(60)), "intensity everywhere"),
        (lambda d: envelope(SimpleNamespace(_specification=None), "K"), "point_process"),
        (lambda d: intensity(d, -1), "positive number"),
        (lambda d: intensity(d, 1e-5, "points"), "too small"),
        (lambda d: intensity(d, "scot"), "Did you mean 'scott'"),
        (lambda d: directions(d, 60), "origin must be"),
        (lambda d: sb.plot.rose(d), "directions"),
    ],
)
def test_bad_input_is_named(holed, call, message):
    with pytest.raises(sb.DataError, match=message):
        call(holed)


def test_an_intensity_in_the_wrong_units_is_noticed(holed):
    with pytest.warns(sb.DataWarning, match="but there are 60"):
        summary(holed, "K", intensity=1000.0)
