"""Exact linear algebra on the covariance of the surveyed cells."""
