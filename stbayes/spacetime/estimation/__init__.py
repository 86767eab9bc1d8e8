"""The objective, its optimum, and how well that is determined."""
