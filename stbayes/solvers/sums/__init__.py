"""R_s W over very many sites, at a cost that does not grow with their square."""
