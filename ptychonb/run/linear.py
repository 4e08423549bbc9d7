"""The forward model as a linear operator, for solvers of your own."""

import threading
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry import Geometry
from ..kernels.detector import EMIT, INJECT
from ..model.estimate import Estimate
from ..model.operator import Operator
from ..model.sweep import Accumulate, Rule, Sweep
from ..parallel.threads import Threads
from ..scan import Scan
from ..scan.frames import BLOCK_BYTES
from ..scan.measurements import Measurements
from ..scan.scan import check_object_shape, checked_probe
from .options import MOST_MODES, Options

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class ScanOperator:
    """S, from an object to the (N, modes, H, W) waves at the detector, for a fixed probe and positions.

    The arguments follow the conventions of a `Result`, and are copied. In Fourier ptychography the object is
    its centred spectrum. S predicts the frames |waves|^2, summed over the modes.

    Calls from several threads take turns.
    """

    def __init__(
        self,
        geometry: Geometry,
        probe: ArrayLike,
        positions_px: ArrayLike,
        object_shape: tuple[int, int],
        *,
        precision: str = "single",
        threads: int | None = None,
    ) -> None:
        self.dtype: np.dtype = np.dtype(Options(precision=precision, threads=threads).dtype)  # checks both
        probe, positions_px = np.asarray(probe), np.array(positions_px, float, order="C", ndmin=2)
        if probe.ndim < 2 or len(probe := checked_probe(probe, probe.shape[-2:])) > MOST_MODES:
            raise InputError(f"the probe must be (H, W) or up to {MOST_MODES} such modes, not {probe.shape}")
        if np.shape(object_shape) != (2,):
            raise InputError(f"the object's shape must be rows and columns, not {object_shape!r:.80}")
        check_object_shape(np.array(object_shape))
        self.object_shape = (int(object_shape[0]), int(object_shape[1]))
        self.waves_shape = (len(positions_px), *probe.shape)

        unused_frames = np.broadcast_to(np.uint8(1), (len(positions_px), *probe.shape[1:]))
        data = Measurements(Scan(unused_frames, positions_px, geometry), max(BLOCK_BYTES, probe[0].size))
        self._operator = Operator(data, len(probe), Threads(threads or data.comm.cores()), self.dtype)
        self._probe, self._positions_px = np.ascontiguousarray(probe, self.dtype), positions_px
        self._scratch_in_use = threading.Lock()

    def forward(self, object: ArrayLike, out: np.ndarray | None = None) -> np.ndarray:
        """S object. `out`, if given, is overwritten and returned."""
        obj = self._input("object", object, self.object_shape)
        waves = self._output(out, self.waves_shape, obj)
        with self._scratch_in_use:
            self._operator.sweep(
                Estimate(obj, self._probe, self._positions_px), Sweep(Rule(EMIT, waves=waves))
            )
        return waves

    def adjoint(self, waves: ArrayLike, out: np.ndarray | None = None) -> np.ndarray:
        """S^H waves. `out`, if given, is overwritten and returned."""
        waves = self._input("waves", waves, self.waves_shape)
        obj = self._output(out, self.object_shape, waves)
        obj[...] = 0
        estimate = Estimate(obj, self._probe, self._positions_px)  # the adjoint depends on no object
        with self._scratch_in_use:
            self._operator.sweep(estimate, Sweep(Rule(INJECT, waves=waves), Accumulate(obj)))
        return obj

    def as_linear_operator(self) -> "LinearOperator":
        """SciPy's view of S, on flattened arrays."""
        from scipy.sparse.linalg import LinearOperator  # slow to import

        return LinearOperator(
            (np.prod(self.waves_shape), np.prod(self.object_shape)),
            matvec=lambda x: self.forward(x.reshape(self.object_shape)).ravel(),
            rmatvec=lambda y: self.adjoint(y.reshape(self.waves_shape)).ravel(),
            dtype=self.dtype,
        )

    def _input(self, name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
        array = np.asarray(values)
        if array.shape != shape or array.dtype.kind not in "buifc":
            raise InputError(f"the {name} must be numbers of shape {shape}, not {array.dtype} {array.shape}")
        return np.require(array, self.dtype, ["C", "A", "W"])  # to Numba, read-only is another type

    def _output(self, out: np.ndarray | None, shape: tuple[int, ...], source: np.ndarray) -> np.ndarray:
        if out is None:
            return np.empty(shape, self.dtype)
        if not (
            isinstance(out, np.ndarray) and (out.shape, out.dtype) == (shape, self.dtype) and out.flags.carray
        ):
            raise InputError(f"out must be a writable C-ordered {self.dtype} array of shape {shape}")
        if np.may_share_memory(out, source):
            raise InputError("out must not share memory with the input")
        return out
