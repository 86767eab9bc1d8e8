"""From an R-style formula to a response and a design matrix."""
