"""Wikle and Royle's map of relative abundance, for a warbler in Pennsylvania.

It draws the picture in the glmm card.
"""

import warnings
from pathlib import Path

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import spatialbayes as sb
from benchmarks import measuring

FOLDER, CRS = measuring.DATA / "pa_birds", "ESRI:102003"

if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.DataWarning)
    routes = sb.data.points(FOLDER / "routes.csv", crs=CRS)
    fit, _ = measuring.ours("BTNW", lambda: sb.models.glmm(routes, "BTNW ~ forest"))
    print(fit.summary().round(2).to_string(), fit.check(), sep="\n")
    found = fit.predict(sb.data.grid(FOLDER / "grid.csv", crs=CRS), scale="expected")
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    titles = {"mean": "Posterior mean count on a route", "sd": "Its posterior sd"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        values = found[name].transpose("y", "x")
        mesh = axes.pcolormesh(found["x"], found["y"], values, norm=LogNorm(0.05, 50))
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.colorbar(mesh, ax=figure.axes, label="Birds", format="%g", extend="both")
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "warblers.png", dpi=80)
