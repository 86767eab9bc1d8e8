"""A cheap surrogate for a likelihood of a few parameters, and the samplers that it serves."""
