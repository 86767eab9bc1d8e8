"""The checked frame of sites and times, or of plots in a region."""
