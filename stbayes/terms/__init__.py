"""A model is a sum of terms. Each is one file here, which owns its parameters."""
