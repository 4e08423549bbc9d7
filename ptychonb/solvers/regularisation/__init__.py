"""Regularisation with a strength that the data choose: Wiener's filter, inside the descent.

The prior is that amplitude and phase are Gaussian fields, with a 2 x 2 covariance S in each ring of spatial
frequency. So it ties the amplitude to the phase wherever the data show that they go together. With H the
loss's curvature and v the noise's variance, the data alone give the object with a noise of v / H. What they
give beyond that is S. No weight is left to tune, and where S is far above the noise, nothing is smoothed.

`fields` has amplitude and phase as linear fields, `prior` finds H and S, and `descent` takes the steps.
`shares` says how many a pass takes. `depth` smooths a thick object along the beam, and
`lens` holds a probe to its aberrations. `spectrum` is the simpler method of Fourier ptychography.
"""
