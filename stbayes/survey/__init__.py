"""Reading files, checking input, and the frame of sites and times."""
