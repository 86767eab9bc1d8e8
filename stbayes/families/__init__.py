"""One file for each family of responses. `registry` lists them."""
