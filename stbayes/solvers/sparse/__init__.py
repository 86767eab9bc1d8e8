"""A supernodal Cholesky factorisation of sparse precisions, in NumPy and LAPACK alone."""
