"""sb.mle against R's spatialreg on 3,000 simulated cells, and deforestation at two sizes.

Needs Rscript with spatialreg and spdep.
"""

import subprocess
import tempfile
import time

import spatialbayes as sb
from benchmarks import forests, measuring

R = """
suppressMessages({library(spdep); library(spatialreg)})
cells <- read.csv(commandArgs(TRUE)[1])
weights <- nb2listw(dnearneigh(as.matrix(cells[c("x", "y")]), 0, 1.1), style = "B")
for (method in c("eigen", "Matrix_J")) {
  took <- system.time(fit <- spautolm(forest ~ people + relief, cells, weights,
                                      family = "CAR", method = method))
  cat(sprintf("spautolm %s: %.2f s, loglik %.4f\\n", method, took[["elapsed"]], fit$LL))
}
"""


def against_r():
    formula = "forest ~ people + relief"
    sb.mle(sb.models.car_regression(forests.simulated(200), formula))  # loads the kernels
    data = forests.simulated(3000)
    sb.models.car_regression(forests.simulated(200), formula)  # forgets the large graph's table
    start = time.perf_counter()
    estimate = sb.mle(sb.models.car_regression(data, formula))
    print(f"factory and sb.mle: {time.perf_counter() - start:.2f} s, loglik {estimate.loglik:.4f}")
    with (
        tempfile.NamedTemporaryFile(suffix=".csv") as table,
        tempfile.NamedTemporaryFile("w") as script,
    ):
        data.to_dataframe().dropna().to_csv(table.name)
        print(R, file=script, flush=True)
        subprocess.run(["Rscript", script.name, table.name], check=True)


def scaling():
    sets, took = {cells: forests.simulated(cells) for cells in (87_000, 8_700)}, {}
    for cells, data in sets.items():  # in this order neither finds its table made
        start = time.perf_counter()
        measuring.ours(
            f"{cells} cells", lambda data=data: sb.models.deforestation(data, **forests.LAYERS)
        )
        took[cells] = time.perf_counter() - start
    print(f"ratio of wall times: {took[87_000] / took[8_700]:.1f}")
    print(f"peak memory: {measuring.peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    against_r()
    scaling()
