"""The optimum, and the overdispersion about it."""
