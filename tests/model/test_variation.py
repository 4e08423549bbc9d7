"""A probe that varies along the scan, against matrices that are built for each frame's own probe."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from reference import GEOMETRIES, assert_close, dense_s, operator_of, problem, random_complex

from ptychonb import InputError
from ptychonb.kernels.sample import Weight
from ptychonb.kernels.variation import COMPONENT_CURVATURE, COMPONENT_SLOPE, TILT_SLOPE
from ptychonb.model.estimate import Estimate
from ptychonb.model.sweep import Accumulate, InPlace, Sweep

pytestmark = pytest.mark.kernels


def varying(geometry="far", shape=(7, 10), modes=2, fractional=True, components=3, count=5):
    scan, estimate = problem(geometry, shape, modes, fractional, count=count)
    rng = np.random.default_rng(5)
    estimate.probe_components = random_complex(rng, components, *shape).astype(np.complex64)
    estimate.probe_weights = rng.normal(size=(count, components))
    estimate.probe_tilts_px = rng.normal(size=(count, 2))
    return scan, estimate


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize(("shape", "modes", "components"), [((7, 10), 2, 3), ((17, 5), 1, 1)], ids=str)
def test_a_varying_probe_matches_the_matrices(geometry, fractional, shape, modes, components):
    scan, estimate = varying(geometry, shape, modes, fractional, components)
    operator, pixels = operator_of(scan, modes, threads=2), np.eye(np.prod(shape)).reshape(-1, *shape)
    obj, probe, basis = map(np.zeros_like, (estimate.object, estimate.probe, estimate.probe_components))
    fit = operator.sweep(estimate, Sweep(object=Accumulate(obj), probe=Accumulate(probe), components=basis))

    to_object, to_probes, flat = 0, [], estimate.object.ravel()
    for n, (y, waves) in enumerate(zip(scan.frames.read(), operator.forward(estimate), strict=True)):
        own, position_px = estimate.probe.astype(complex), estimate.positions_px[n : n + 1]
        own[0] += np.tensordot(estimate.probe_weights[n], estimate.probe_components, 1)
        row, col = position_px[0].round().astype(int)
        window = estimate.object[row : row + shape[0], col : col + shape[1]]
        angles = np.array(
            np.meshgrid(*(2 * np.pi * (np.arange(n) - n // 2) / n for n in shape), indexing="ij")
        )
        tilt, turns = np.ones(estimate.object.shape, complex), np.zeros((2, *estimate.object.shape))
        inside = np.s_[..., row : row + shape[0], col : col + shape[1]]
        tilt[inside], turns[inside] = np.exp(1j * np.tensordot(estimate.probe_tilts_px[n], angles, 1)), angles
        s = dense_s(scan, Estimate(estimate.object, own, position_px)) * tilt.ravel()
        assert_close(waves, s @ flat)
        chi = waves * (1 - np.sqrt(y.astype(float)) / np.linalg.norm(waves, axis=0))
        to_object += s.conj().T @ chi.ravel()
        of_probe = dense_s(scan, Estimate(estimate.object, pixels, position_px)) @ (tilt.ravel() * flat)
        to_probes.append(
            (chi.reshape(modes, -1) @ of_probe.reshape(len(pixels), -1).conj().T).reshape(own.shape)
        )
        turned = s @ (1j * turns.reshape(2, -1) * flat).T
        assert_close(fit.frame_sums[n, TILT_SLOPE : TILT_SLOPE + 2], (chi.ravel() @ turned.conj()).real, 1e-4)
        slopes = (estimate.probe_components.conj() * to_probes[n][0]).real.sum(axis=(1, 2))
        assert_close(fit.frame_sums[n, COMPONENT_SLOPE::2], slopes, 1e-4)
        curvatures = (abs(estimate.probe_components * window) ** 2).sum(axis=(1, 2))
        assert_close(fit.frame_sums[n, COMPONENT_CURVATURE::2], curvatures)
    assert_close(obj, to_object)
    assert_close(probe, np.sum(to_probes, axis=0))
    assert_close(basis, np.tensordot(estimate.probe_weights.T, np.array(to_probes)[:, 0], 1))


@pytest.mark.parametrize("fractional", [False, True])
def test_slopes_are_those_before_the_frame_s_own_update(fractional):
    scan, estimate = varying(fractional=fractional, count=1)
    measured = operator_of(scan, 2).sweep(estimate).frame_sums
    task = Sweep(object=InPlace(Weight(-0.1)), probe=InPlace(Weight(-0.1)))
    assert_close(operator_of(scan, 2).sweep(estimate, task).frame_sums, measured)


@pytest.mark.parametrize("fractional", [False, True])
def test_tilts_alone_act_as_with_components_of_no_weight(fractional):
    scan, estimate = varying(fractional=fractional)
    estimate.probe_weights[...] = 0
    alone = Estimate(estimate.object, estimate.probe, estimate.positions_px)
    alone.probe_tilts_px, gradients = estimate.probe_tilts_px, []
    for each in (estimate, alone):
        gradients.append((np.zeros_like(each.object), np.zeros_like(each.probe)))
        operator_of(scan, 2).sweep(
            each, Sweep(object=Accumulate(gradients[-1][0]), probe=Accumulate(gradients[-1][1]))
        )
    for found, wanted in zip(*gradients, strict=True):
        assert_close(found, wanted)
    with pytest.raises(InputError, match="probe tilts"):
        operator_of(scan, 2).sweep(replace(alone, probe_tilts_px=alone.probe_tilts_px[1:]))


def test_weights_that_do_not_suit_are_refused():
    scan, estimate = varying()
    with pytest.raises(InputError, match="probe weights"):
        operator_of(scan, 2).sweep(replace(estimate, probe_weights=estimate.probe_weights[1:]))


ON_RANKS = """
import numpy as np
from mpi4py import MPI
from reference import assert_close
from test_variation import varying

from ptychonb.model.operator import Operator
from ptychonb.model.sweep import Sweep
from ptychonb.parallel.communicator import SERIAL, MpiCommunicator
from ptychonb.scan.measurements import Measurements

(scan, estimate), found = varying(count=9), []
for comm in (SERIAL, MpiCommunicator(MPI.COMM_WORLD)):
    basis = np.zeros_like(estimate.probe_components)
    fit = Operator(Measurements(scan, 1e8, comm), 2).sweep(estimate, Sweep(components=basis))
    found.append((basis, fit.frame_sums))
for alone, together in zip(*found):
    assert_close(together, alone)
"""


def test_ranks_add_up_what_they_find():
    if (mpiexec := shutil.which("mpiexec", path=Path(sys.executable).parent)) is None:
        pytest.skip("no mpiexec: install the test extra")
    here = Path(__file__).parent
    code = f"import sys; sys.path += {[str(here), str(here.parent)]}\n{ON_RANKS}"
    subprocess.run(
        [mpiexec, "-n", "2", sys.executable, "-c", code], check=True, timeout=200, stdin=subprocess.DEVNULL
    )
