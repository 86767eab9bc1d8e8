"""The objective, and its optimum."""
