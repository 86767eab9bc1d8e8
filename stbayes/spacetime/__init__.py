"""The site × time model: its declaration, distribution, fits and kriging."""
