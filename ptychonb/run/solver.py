"""Putting together the solver that the options ask for."""

from functools import partial

import numpy as np

from ..model.estimate import Estimate
from ..scan.descan import descan_px
from ..scan.measurements import Measurements
from ..solvers import stopping
from ..solvers.annealing import Annealing, has_annealed
from ..solvers.engines import ENGINES
from ..solvers.engines.gradient import gradient_descent
from ..solvers.loop import Solver
from ..solvers.regularisation.depth import smooth_slices
from ..solvers.textbook import Textbook, has_stalled
from ..solvers.unknowns import Unknown
from ..solvers.unknowns.background import add_background_if_needed, fit_background
from ..solvers.unknowns.frame_scale import scale_frames
from ..solvers.unknowns.gain import fit_gain
from ..solvers.unknowns.positions import jump_strays, move_positions
from ..solvers.unknowns.variation import beam_drift_px, begin_variation, vary_probe
from .options import Options


def first_tilts_px(options: Options, data: Measurements) -> np.ndarray | None:
    """(N, 2) of the beam, if the options let it turn."""
    if options.descan:
        return descan_px(data.statistics, data.scan.positions_m)
    return beam_drift_px(data.statistics) if options.vary_probe else None


def add_unknowns(estimate: Estimate, options: Options, data: Measurements) -> None:
    """Those that the options ask for, and that the estimate lacks."""
    if options.frame_scale and not estimate.frame_scale.size:
        estimate.frame_scale = np.ones(len(estimate.positions_px))
    if not estimate.probe_tilts_px.size and (tilts_px := first_tilts_px(options, data)) is not None:
        estimate.probe_tilts_px = tilts_px
    if options.vary_probe and not estimate.probe_weights.size:
        begin_variation(estimate)
    if options.fit_gain and not estimate.gain.size:
        estimate.gain = np.ones(estimate.probe.shape[1:])
    if options.background and not estimate.background.size:
        estimate.background = np.zeros(estimate.probe.shape[1:])


def solver_for(options: Options, modes: int, may_hurry: bool = False, is_crystal: bool = False) -> Solver:
    engine, passes = ENGINES[options.engine], options.passes
    is_done = stopping.once(has_stalled if options.is_textbook else has_annealed)
    is_done = is_done if passes is None else stopping.after(passes)
    unknowns: list[Unknown] = [
        *[move_positions] * bool(options.refine_positions),
        scale_frames,
        vary_probe,
        fit_background,
        fit_gain,
    ]
    if options.is_textbook:
        steps = Textbook(
            "wirtinger" if options.engine == "wirtinger" else options.step_rule, options.step_decay
        )
        engine = partial(engine, plain=True) if engine is gradient_descent else engine
        return Solver(engine, steps, is_done, unknowns, is_exact=True)
    unknowns += [jump_strays] * bool(options.refine_positions and not options.is_thick)
    unknowns += [add_background_if_needed] * options.may_have_background
    is_patient = bool(options.refine_positions or options.vary_probe or options.fit_gain or modes > 1)
    return Solver(
        engine,
        Annealing(
            passes,
            is_patient,
            is_batch=engine is gradient_descent,
            may_hurry=may_hurry and not is_patient,
            is_crystal=is_crystal,
        ),
        is_done,
        unknowns,
        priors=[partial(smooth_slices, options.regularise or 1.0)] * options.may_regularise,
    )
