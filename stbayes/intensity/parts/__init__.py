"""What the declaration is built of, and users import into their own models."""
