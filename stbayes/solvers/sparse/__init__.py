"""Terms as sparse weights, and a supernodal Cholesky factorisation in NumPy and LAPACK alone."""
