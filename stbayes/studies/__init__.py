"""Simulation, studies of estimators, and survey planning."""
