"""The 2-D FFT as kernels run it, and the FFTW plans behind it."""
