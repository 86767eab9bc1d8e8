"""The sparse field on a mesh (Lindgren et al. 2011), as a solver."""
