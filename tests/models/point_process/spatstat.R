# Writes spatstat.json: ppm's hybrid fits, and kppm's fits of bei. Run it in this folder.
suppressMessages(library(spatstat))
numbers <- function(x) paste0("[", paste(signif(x, 7), collapse = ", "), "]")
entry <- function(name, fit, more) sprintf(
  '"%s": {"coef": %s, "se": %s, %s}', name, numbers(coef(fit)), numbers(sqrt(diag(vcov(fit)))), more
)
# The radii avoid every distance between two points, and to the edge.
hybrid <- function(name, X, interaction, border) {
  fit <- ppm(X, ~1, interaction, correction = "border", rbord = border, nd = 512)
  entry(name, fit, sprintf('"points": %d', sum(bdist.points(X) >= border)))
}
cluster <- function(name, clusters, ...) {
  fit <- kppm(bei, ~ elev + grad, clusters, data = bei.extra, ...)
  entry(name, fit, sprintf('"par": %s', numbers(fit$par)))
}
entries <- c(
  sprintf('"peer": "spatstat.model %s"', packageVersion("spatstat.model")),
  hybrid("redwood_strauss_geyer", redwood, Hybrid(Strauss(0.025), Geyer(0.0725, 2)), 0.145),
  hybrid("redwood_two_geyers", redwood, Hybrid(Geyer(0.0325, 1), Geyer(0.0725, 3)), 0.145),
  hybrid("swedishpines_two_strauss", swedishpines, Hybrid(Strauss(4.3), Strauss(9.3)), 9.3),
  hybrid("swedishpines_core_geyer", swedishpines, Hybrid(StraussHard(6.2, 2.1), Geyer(9.3, 2)), 18.6),
  cluster("bei_cox", "LGCP"),
  cluster("bei_cox_quasi", "LGCP", improve.type = "quasi"),
  cluster("bei_thomas", "Thomas")
)
writeLines(c("{", paste0("  ", entries, collapse = ",\n"), "}"), "spatstat.json")
