"""The first estimate: the probe, the axes of the scan, a bias, and the spectral start."""
