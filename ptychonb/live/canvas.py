"""An object that grows wherever the scan goes."""

import numpy as np

Box = np.ndarray
"""The first row and column, and the row and column after the last. Either may be negative."""


def box_around(positions_px: np.ndarray, frame_shape: tuple[int, ...]) -> Box:
    """The smallest box that holds a window of `frame_shape` at each of these (N, 2) corners."""
    first, last = np.floor(positions_px.min(axis=0)), np.ceil(positions_px.max(axis=0))
    return np.array([first, last + frame_shape], int)


class Canvas:
    """Ones, until something is written. Each pixel also knows whether it has had its start."""

    def __init__(self, dtype: np.dtype) -> None:
        self._box = np.zeros((2, 2), int)
        self._object, self._started = np.ones((0, 0), dtype), np.zeros((0, 0), bool)

    def views(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Writable views of the object in a box, and of where it has been started. It grows to fit."""
        outside = np.array([box[0] < self._box[0], box[1] > self._box[1]])
        if outside.any():  # by a share of the size, so that copying costs a constant per pixel
            wanted = box + [[-1], [1]] * (np.diff(self._box, axis=0) // 4)
            self._grow(np.where(outside, wanted, self._box))
        return self._object[self._region(box)], self._started[self._region(box)]

    def _grow(self, box: Box) -> None:
        shape, old_box = box[1] - box[0], self._box
        obj, started, self._box = np.ones(shape, self._object.dtype), np.zeros(shape, bool), box
        obj[self._region(old_box)], started[self._region(old_box)] = self._object, self._started
        self._object, self._started = obj, started

    def _region(self, box: Box) -> tuple[slice, ...]:
        return tuple(map(slice, *(box - self._box[0])))
