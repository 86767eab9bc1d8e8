"""Surveys to try stbayes on: three invented ones, and four real ones that are downloaded."""

from stbayes.datasets.real import cod, cod_grid, moose, oregon, seals
from stbayes.datasets.simulated import (
    simulated_flights,
    simulated_photo_survey,
    simulated_survey,
    simulated_trawl_survey,
)

__all__ = [
    "cod",
    "cod_grid",
    "moose",
    "oregon",
    "seals",
    "simulated_flights",
    "simulated_photo_survey",
    "simulated_survey",
    "simulated_trawl_survey",
]
