"""The errors that thin cells hide from both degrees, since no polynomial feels them.

With E the product of the energies of u and z across a cell of length L, at the distance y from a
wall, there are three:

- A corner layer, in the end of a long cell at a ridge. It is as long as it is thick: E y / L.
- The tail of a layer, in a cell that is far thicker than the slab before it. The energy is taken to
  fall from that slab on as it fell up to it.
- Round-off in the Jacobian, which loses as many digits as the cell is thin.
"""

from dataclasses import dataclass

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.estimators.anisotropy.features import Features
from goalfem.adaptivity.estimators.anisotropy.slabs import Slabs
from goalfem.meshes.core.layering import Towards
from goalfem.typing import FloatArray, IntArray

# With it, the estimate for the edges of reacting-cube is within a fifth of their true error.
_CORNER_SHARE = 0.25
_NEAR = 2.0  # a cell touches a ridge within so many times its distance from the wall
_LOOK_BACK = 3.1  # a tail's fall is measured from the slab that is so many times nearer
_EPSILON = float(np.finfo(float).eps)


def felt_ratio(degree: int) -> float:
    """A polynomial feels what lies within about 1 / degree^2 of the end of its cell."""
    return max(degree**2 / 2, 4.0)


@dataclass(frozen=True, eq=False)
class Corners:
    """Arrays (macro cell, its part) for the ridges of walls, or for the corners of edges."""

    errors: FloatArray
    widths: FloatArray
    """Those of the layers that end there."""


@dataclass(frozen=True, eq=False)
class Hidden:
    """For one goal."""

    corners: dict[Towards, Corners]
    tails: FloatArray
    """On each owned cell, for each of `Towards`."""
    error: float
    """The sum of both, over all ranks."""
    round_off: float
    thickness: float
    """That of the slabs which hold the energy."""


def hidden(slabs: Slabs, features: Features, energies: FloatArray, degree: int) -> Hidden:
    """`energies` are those across the slabs. It is collective."""
    domain, felt = slabs.macro.domain, felt_ratio(degree)
    corners = {}
    if len(slabs.levels[Towards.WALLS]):
        ridges = features.ridges, features.corners_of(domain.dim - 1)
        corners[Towards.WALLS] = _corners(slabs, Towards.WALLS, energies, *ridges, felt)
    if len(slabs.levels[Towards.RIDGES]) and domain.dim == 3:
        ends = features.corners, features.corners_of(1)
        corners[Towards.RIDGES] = _corners(slabs, Towards.RIDGES, energies, *ends, felt)
    thicknesses = slabs.thicknesses
    tails = np.zeros(energies.shape)
    for towards in (Towards.FRONTS, Towards.WALLS):
        tails[:, towards] = _tails(slabs, towards, energies[:, towards], felt)
    own = tails.sum() + sum(each.errors.sum() for each in corners.values())
    # The nodes of a curved cell are each rounded on their own.
    blurred = domain.reach * domain.order if domain.is_curved else slabs.diameters
    slopes = np.sum(energies / thicknesses, axis=1)
    sums = own, _EPSILON * blurred * slopes, slopes, energies
    error, round_off, slope, energy = (parallel.total(domain.comm, each) for each in sums)
    return Hidden(corners, tails, error, round_off, energy / slope if slope else np.inf)


def _tails(slabs: Slabs, towards: Towards, energies: FloatArray, felt: float) -> FloatArray:
    levels, far, macro = slabs.levels[towards], slabs.far[:, towards], slabs.macro
    numbers, count = slabs.numbers[:, towards], len(levels) + 2
    following = np.append(levels, [np.inf] * 3)[numbers + 1]
    is_last = np.minimum(following, macro.largest(far)[macro.parents]) > felt * far
    densities = energies * far / slabs.thicknesses[:, towards]
    places = macro.parents * count + numbers
    of_slabs = np.bincount(places, densities, len(macro) * count).reshape(-1, count)
    ends = np.append(levels, [np.inf] * 2)
    before = np.minimum(np.searchsorted(ends, ends / _LOOK_BACK), np.arange(count))
    falls = np.minimum(of_slabs / (of_slabs[:, before] + 1e-300), 1)
    return is_last * densities * falls[macro.parents, numbers]


def _corners(
    slabs: Slabs,
    towards: Towards,
    energies: FloatArray,
    sharpness: FloatArray,
    parts: IntArray,
    felt: float,
) -> Corners:
    macro, energies = slabs.macro, energies[:, towards]
    cells, own = np.nonzero((sharpness > 0)[macro.parents] & (energies > 0)[:, None])
    parents = macro.parents[cells]
    ends = macro.corners[parents[:, None], parts[own]]
    offsets = slabs.corners[cells] - ends[:, :1]
    if parts.shape[1] == 2:
        along = ends[:, 1:] - ends[:, :1]
        offsets -= along * (offsets @ along.mT) / (along @ along.mT)
    radii, depths = np.linalg.norm(offsets, axis=2), slabs.far[cells, towards]
    reach = _NEAR * slabs.near[cells, towards] + 1e-3 * depths
    counted = energies[cells] * (radii.min(axis=1) <= reach)

    def summed(values: FloatArray) -> FloatArray:
        places = parents * len(parts) + own
        return np.bincount(places, counted * values, sharpness.size).reshape(sharpness.shape)

    whole, ending = summed(np.ones(len(cells))), summed(depths / radii.max(axis=1))
    widths, aspects = summed(depths) / (whole + 1e-300), whole / (ending + 1e-300)
    unfelt = np.clip(aspects / felt - 1, 0, 1)
    return Corners(_CORNER_SHARE * sharpness * unfelt * ending, widths)
