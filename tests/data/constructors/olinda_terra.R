# Writes olinda_terra.json. From the repository's root: Rscript tests/data/constructors/olinda_terra.R
library(terra)

folder <- "spatialbayes/datasets/olinda"
dem <- rast(file.path(folder, "dem.tif"))
infrared <- rast(file.path(folder, "landsat.tif"))[[4]]
tracts <- vect(file.path(folder, "tracts.gpkg"))

set.seed(1)
places <- round(cbind(runif(40, -34.92, -34.83), runif(40, -8.04, -7.95)), 5)
at <- function(layer) extract(layer, project(vect(places, crs = crs(tracts)), crs(layer)))[[2]]

rows <- seq(1, nrow(tracts), by = 12)
over <- function(layer) {
  # Sums and majorities are weighted by terra's fraction of each cell. Classes are tens of values.
  shapes <- project(tracts[rows], crs(layer))
  cells <- extract(layer, shapes, exact = TRUE)
  names(cells) <- c("tract", "value", "fraction")
  cells <- split(cells, cells$tract)
  list(
    mean = extract(layer, shapes, mean, exact = TRUE)[, 2],
    sum = unname(sapply(cells, function(own) sum(own$value * own$fraction))),
    majority = unname(sapply(cells, function(own) {
      as.numeric(names(which.max(tapply(own$fraction, own$value %/% 10, sum))))
    }))
  )
}

found <- list(
  terra = as.character(packageVersion("terra")),
  points = list(lon = places[, 1], lat = places[, 2], dem = at(dem), infrared = at(infrared)),
  tracts = list(row = rows - 1, dem = over(dem), infrared = over(infrared))
)
jsonlite::write_json(found, "tests/data/constructors/olinda_terra.json",
                     auto_unbox = TRUE, digits = 6, na = "null")
