"""The likeliest curvature of an object's phase under a beam that turns, which no frame can tell.

A curvature is three numbers: the second derivatives along rows, along both, and along columns. Its slope
under each frame could as well be a tilt of the beam, and the rest could be the probe's.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...model.estimate import Estimate
from ...model.moments import centre_and_radii_px, orthogonalised
from ..state import State

ROUNDS = 8
"""Rounds of fitting the curvature and the scatters in turn."""
WIDEST = 1.0
"""Radians over a pixel squared: the uncertainty of a curvature of which nothing is known."""
MEMORY = 4
"""A frame's tilt is foretold from so many frames before it."""
TRENDS = 4
"""The terms of a polynomial in time that is taken off the tilts.

A beam may drift so, and then it follows a raster's slow axis.
"""
CELLS, SAMPLES, LAG_PX = 5, 64, 2
"""The cells on a side of the lit area, the most samples on a cell's side, and the base of a slope."""
FULL = 0.6
"""A cell counts if it has this share of the best lit one's light. One with less reaches beyond the scan."""


def unit_phases(rows_px: np.ndarray, cols_px: np.ndarray) -> np.ndarray:
    """(3, ...): the phase that each of a curvature's numbers makes."""
    return np.array([rows_px**2 / 2, rows_px * cols_px, cols_px**2 / 2])


def unit_slopes(places_px: np.ndarray) -> np.ndarray:
    """(N, 2, 3): the slopes of `unit_phases` along rows and columns, at (N, 2) places about their mean."""
    offsets_px = places_px - places_px.mean(axis=0)
    return np.stack([np.pad(offsets_px, ((0, 0), (axis, 1 - axis))) for axis in range(2)], axis=1)


def likeliest_curvature(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The (3,) curvature to add to the object's, and its (3, 3) covariance.

    A beam's turns follow from its last ones, not from the scan's path. And most of an object is level. Each
    of these counts by how well it holds. Both give (rows, 4) tables: `unit_slopes`, and the slope to match.
    """
    turns, cells, curvature = _turns(state), _cell_slopes(state.estimate), np.zeros(3)
    for _ in range(ROUNDS):
        factors = np.append(curvature, -1)
        products = _products(cells, cells, factors, len(cells) / 2)  # a cell's two slopes are of one phase
        for pair in turns:
            table, recorded = _unforeseen(pair, factors)
            products += _products(table, recorded, factors, len(table) - TRENDS - MEMORY)
        covariance = np.linalg.pinv(products[:3, :3] + np.eye(3) / WIDEST**2, hermitian=True)
        curvature = covariance @ products[:3, 3]
    return curvature, covariance


def curvature_variance(state: State) -> float:
    """The variance, over the lit area, of the phase by which the object's curvature may be wrong."""
    (curvature, covariance), places_px = likeliest_curvature(state), _lit_places_px(state.estimate)
    phases = unit_phases(*(places_px - places_px.mean(axis=0)).T)
    return float(((covariance + np.outer(curvature, curvature)) * np.cov(phases, bias=True)).sum())


def _products(table: np.ndarray, recorded: np.ndarray, factors: np.ndarray, freedoms: float) -> np.ndarray:
    """(4, 4): the products of the table's columns, over the scatter of `table @ factors`.

    Only what the recorded path accounts for is kept: a refined position shares its error with the tilt.
    """
    path = recorded[:, :3]
    mixed, own = (np.einsum("ni,nj->ij", path, each) for each in (table, path))
    squares = (np.einsum("ni,i", table, factors) ** 2).sum()
    return mixed.T @ np.linalg.pinv(own, hermitian=True) @ mixed * max(freedoms - 3, 0) / max(squares, 1e-30)


def _turns(state: State) -> np.ndarray:
    """(axes, 2, N, 4): the frames' tables at their positions and at the recorded ones, less the trends."""
    estimate, count = state.estimate, len(state.estimate.positions_px)
    if count <= TRENDS + 2 * MEMORY:
        return np.empty(0)
    recorded_px = state.initial_positions_px if state.initial_positions_px.size else estimate.positions_px
    turns = 2 * np.pi * estimate.probe_tilts_px / estimate.probe.shape[1:]
    tables = np.array([np.dstack([unit_slopes(px), turns]) for px in (estimate.positions_px, recorded_px)])
    trends = np.linspace(-1, 1, count) ** np.arange(TRENDS)[:, None]
    columns = orthogonalised(tables.transpose(2, 0, 3, 1).reshape(-1, count), trends)
    return columns.reshape(2, 2, 4, count).swapaxes(2, 3)


def _unforeseen(pair: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each row of both tables, less the mix of the last few that best foretells `pair[0] @ factors`."""
    runs = sliding_window_view(pair, MEMORY + 1, axis=1)
    turns = np.einsum("nil,i->nl", runs[0], factors)
    products = np.einsum("nl,nm->lm", turns, turns)
    mix = np.linalg.pinv(products[:-1, :-1], hermitian=True) @ products[:-1, -1]
    return np.einsum("...l,l", runs, np.append(-mix, 1))


def _cell_slopes(estimate: Estimate) -> np.ndarray:
    """The table that would level the median slopes of the phase. Edges do not move those."""
    counts, edges_px = np.histogramdd(_lit_places_px(estimate), CELLS)
    places_px, slopes = [], []
    for cell in np.argwhere(counts > FULL * counts.max()):
        rows, cols = (
            np.unique(np.linspace(edges[k], edges[k + 1], SAMPLES).astype(int).clip(0, side - 1 - LAG_PX))
            for edges, k, side in zip(edges_px, cell, estimate.field_shape, strict=True)
        )
        here, *further = (
            estimate.slices[:, rows[:, None] + down, cols + across].prod(axis=0).ravel()
            for down, across in ((0, 0), (LAG_PX, 0), (0, LAG_PX))
        )
        steps = np.array(further) * here.conj()
        medians = np.quantile(np.angle(steps), 0.5, 1, weights=np.abs(steps) + 1e-30, method="inverted_cdf")
        places_px.append((rows.mean(), cols.mean()))
        slopes.append(medians / LAG_PX)
    return np.dstack([unit_slopes(np.array(places_px)), np.mean(slopes, axis=0) - slopes]).reshape(-1, 4)


def _lit_places_px(estimate: Estimate) -> np.ndarray:
    """(N, 2): a point in each frame's beam, towards its four corners in turn, so that a line has a width."""
    centre_px, radii_px = centre_and_radii_px(estimate.probe_intensity)
    corners = np.resize([(1, 1), (-1, -1), (1, -1), (-1, 1)], estimate.positions_px.shape)
    return estimate.positions_px + centre_px + corners * radii_px
