"""Data for the deforestation model: simulated from the paper's estimates, and real."""

import numpy as np
from scipy import special, stats

import spatialbayes as sb
from benchmarks import landscapes

LAYERS = {"cover": "forest", "population": "people", "relief": "relief"}
# Tanaka and Nishii, Table 4.1, Model 11 on Dataset I. They give no noise sd.
MODEL_11 = {
    "base_trend": 0.02189,
    "cohort_spurt": 0.5950,
    "baseline_cover": 0.4992,
    "relief_gain": 0.1667,
    "relief_threshold": 13.60,
    "dependence": 0.1609,
    "noise_sd": 0.12,
}


def simulated(cells, seed=0):
    """People and relief resemble the paper's Table 2.1, and people favour flat land."""
    rng = np.random.default_rng(seed)
    mask = landscapes.island(cells, rng)
    rough, other = (landscapes.smooth_noise(rng, mask.shape, 1.2) for _ in range(2))
    relief = np.round(stats.gamma(2.2, scale=70).ppf(special.ndtr(rough)))
    crowding = -0.6 * rough + 0.8 * other
    people = np.round(np.minimum(np.exp(3.9 + 2.0 * crowding), 55_050)) * (crowding > -0.7)
    blank = landscapes.on_grid(mask, forest=rng.random(mask.shape), people=people, relief=relief)
    return sb.simulate(sb.models.deforestation(blank, **LAYERS), MODEL_11, seed)


def write_example(path="models/deforestation/simulated.csv"):
    """The model's normal errors leave 0 to 1, where no fraction lies, so the file clips them."""
    table = simulated(2000)[list(LAYERS.values())].to_dataframe().dropna().reset_index()
    table["forest"] = table["forest"].clip(0, 1).round(4)
    table[["x", "y", *LAYERS.values()]].to_csv(path, index=False, float_format="%.10g")


def sibuyan(folder, factor=4):
    """Sibuyan Island in blocks of 250 m cells. Its author altered these data for teaching."""
    use = sb.data.raster(folder / "landuse_1997.tif")
    layers = {
        "forest": sb.data.coarsen((use == 1).where(use.notnull()), factor),
        "people": sb.data.coarsen(folder / "pop_density.tif", factor),
        "relief": sb.data.relief(folder / "elevation.tif", factor),
    }
    return sb.data.grid(layers)
