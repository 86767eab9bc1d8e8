"""Surveys to try stbayes on: two invented ones, and three real ones that are downloaded."""

from stbayes.datasets.real import moose, oregon, seals
from stbayes.datasets.simulated import simulated_photo_survey, simulated_survey

__all__ = ["moose", "oregon", "seals", "simulated_photo_survey", "simulated_survey"]
