"""What the compiled CPU kernels share. Only the function that runs a kernel may import one, since that loads Numba."""
