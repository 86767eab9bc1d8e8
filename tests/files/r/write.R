# Writes the files in this folder: Rscript write.R. Needs sf, sp, bit64, data.table, tibble and haven.
suppressMessages({library(sf); library(bit64)})

kinds <- data.frame(run = 3:1, doubled = as.numeric(1:3), spelt = as.character(c(1e5, NA, 1 / 3)))
kinds$spelt_whole <- as.character(c(100000L, NA, -2L))
kinds$sorted <- sort(c(2.5, 1.5, 3.5))
kinds$logical <- c(TRUE, NA, FALSE)
kinds$text <- c("NA", NA, "a \"b\"\n\\ \u00e9")
kinds$latin <- iconv(c("\u00e9lev\u00e9", "", "b"), "UTF-8", "latin1")
kinds$factor <- factor(c("low", NA, "high"), c("low", "mid", "high"))
kinds$ordered <- ordered(c(10, 2, 2))
kinds$na_level <- addNA(factor(c("a", NA, "a")))
kinds$day <- as.Date(c("1500-03-01", NA, "2020-02-29")) + 0.5
kinds$run_of_days <- structure(18262:18264, class = "Date")
kinds$idate <- data.table::as.IDate(c("2020-01-01", NA, "1969-12-31"))
kinds$utc <- as.POSIXct(c("2020-01-01 00:00:00.25", NA, "1960-06-01 12:00:00"), "UTC")
kinds$zoned <- as.POSIXct(c("2020-01-01 00:00", NA, "2020-07-01 23:30"), "Pacific/Auckland")
kinds$fields <- as.POSIXlt(kinds$zoned)
kinds$effort <- as.difftime(c(1.5, NA, 3), units = "hours")
kinds$area <- units::set_units(c(1.5, 2, 3), "km^2")
kinds$big <- as.integer64(c("9007199254740993", NA, "1"))
kinds$small <- as.integer64(c(5, 0, -7))
kinds$series <- ts(5:7, start = 2020)
kinds$scaled <- scale(c(1, 2, 3))
kinds$pair <- cbind(bulls = 1:3, cows = 4:6)
kinds$bare <- matrix(c(1.5, 2, 3, 4, 5, 6), 3)
kinds$inner <- data.frame(a = 7:9, b = c("x", "y", "z"))
kinds$singles <- I(list(1, NULL, 3))
kinds$several <- list(1:2, "a", NULL)
kinds$labelled <- haven::labelled(c(1, 2, NA), c(low = 1, high = 2), "Stratum")
kinds$spss <- haven::labelled_spss(c(4, 99, -8), na_values = 99, na_range = c(-9, -1))
saveRDS(kinds, "kinds.rds")
saveRDS(kinds, "kinds_version_2.rds", version = 2, compress = "bzip2")
saveRDS(kinds[names(kinds) != "small"], "kinds_ascii.rds", ascii = TRUE, compress = "xz")
native <- gzfile("kinds_native.rds", "wb")
writeBin(serialize(kinds, NULL, xdr = FALSE), native)
close(native)

survey <- data.frame(site = c("a", "b", "c"), count = c(3, NA, 0))
tibble <- tibble::as_tibble(survey)
table <- data.table::as.data.table(survey)
compiled <- compiler::cmpfun(function(x, ...) {
  for (i in x) if (i > 1) x <- switch(class(x), a = function(y = 2) y + i, sum(x, ...))
  x
})
place <- new.env()
place$self <- place
delayedAssign("later", stop("never run"), assign.env = place)
deep <- Reduce(function(inner, i) list(inner), 1:3000, NULL)
Herd <- setClass("Herd", representation(size = "numeric"))
herd <- Herd(size = 3)
fit <- glm(count ~ 1, poisson, survey)
others <- list(sum, `if`, quote(a + b), expression(1), 1i, as.raw(1), asNamespace("stats"), 1:2e9)
grouped <- list(first = survey)
spatial <- sp::SpatialPointsDataFrame(cbind(1:3, 1:3), survey)
save(compiled, place, deep, herd, fit, others, grouped, spatial, survey, tibble, table,
     file = "workspace.RData", compress = "xz")
saveRDS(fit, "model.rds", compress = "xz")

odd <- structure(class = "data.frame", row.names = 1:3, c(survey, list(
  functions = list(sum, sum, sum), cube = array(1:12, c(3, 2, 2)), bits = structure(1:3, class = "float32"),
  score = structure(1:3, class = "score"), day = structure(c(0, Inf, 1), class = "Date")
)))
saveRDS(odd, "odd.rds")
saveRDS(kinds[c("run", "small")], "lossy.rds", ascii = TRUE)

wkt <- c(
  "POINT (1 2)", "MULTIPOINT ((1 2), (3 4))", "LINESTRING (0 0, 1 2, 3 4)",
  "MULTILINESTRING ((0 0, 1 2), (3 4, 5 6))",
  "POLYGON ((0 0, 9 0, 9 8, 0 0), (5 1, 8 1, 8 3, 5 1))",
  "MULTIPOLYGON (((0 0, 9 0, 9 8, 0 0), (5 1, 8 1, 8 3, 5 1)), ((20 0, 21 0, 21 1, 20 0)))",
  "GEOMETRYCOLLECTION (POINT (1 2), LINESTRING (0 0, 1 2))"
)
wkt <- c(wkt, paste(sub(" .*", "", wkt), "EMPTY"))
layer <- function(wkt, ...) st_sf(wkt = wkt, shape = st_as_sfc(wkt, ...))
shapes <- layer(wkt, crs = 3338)
heights <- layer(c("POINT Z (1 2 3)", "POLYGON Z ((0 0 1, 9 0 2, 9 8 3, 0 0 1))"))
measures <- layer(c("POINT M (1 2 3)", "LINESTRING M (0 0 1, 9 0 2)"))
both <- layer(c("POINT ZM (1 2 3 4)", "LINESTRING ZM (0 0 1 5, 9 0 2 6)"))
curves <- layer(c("POINT (1 2)", "CIRCULARSTRING (0 0, 1 1, 2 0)"))
two <- st_sf(id = 1, centre = st_sfc(st_point(1:2), crs = 4326), cell = shapes$shape[5], sf_column_name = "cell")
outline <- shapes$shape[5]
old <- function(epsg, proj4string) {
  made <- unclass(layer(wkt[1]))
  attr(made$shape, "crs") <- structure(list(epsg = epsg, proj4string = proj4string), class = "crs")
  structure(made, class = c("sf", "data.frame"))
}
old_epsg <- old(26906L, "+proj=utm +zone=6 +ellps=GRS80 +units=m +no_defs")
old_proj <- old(NA_integer_, "+proj=utm +zone=6 +datum=WGS84 +units=m +no_defs")
save(shapes, heights, measures, both, curves, two, outline, old_epsg, old_proj, file = "layers.rda")
