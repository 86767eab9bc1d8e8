"""The route for a model of dense terms alone, whose weights may have any prior, or none."""
