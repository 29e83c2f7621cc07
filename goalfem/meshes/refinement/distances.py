"""The distances of a mesh's points from a surface, a line or some points in it."""

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.meshes.partition.local_mesh import LocalMesh
from goalfem.typing import FloatArray

# So many parts with the nearest centres are tried. Missing the nearest costs only accuracy.
_TRIED = 8


def distances_from_span(
    mesh: LocalMesh, values: FloatArray, most: int
) -> tuple[FloatArray, FloatArray]:
    """From the points with finite values, and the cells' parts of up to `most` such corners.

    With the value at the nearest of those points, or 0. All ranks get the points and the parts.
    """
    comm, points, is_chosen = mesh.comm, mesh.points, np.isfinite(values)
    seeds = np.concatenate(comm.allgather(np.column_stack([points, values])[is_chosen]))
    if not len(seeds):
        return np.zeros(len(points)), np.zeros(len(points))
    from scipy.spatial import KDTree

    seeds = np.unique(seeds, axis=0)  # the same order on any number of ranks
    seeds = seeds[np.append(True, (seeds[1:, :-1] != seeds[:-1, :-1]).any(axis=1))]
    distances, nearest = KDTree(seeds[:, :-1]).query(points)
    for size in range(2, most + 1):
        own = mesh.cells[:, simplices.subsimplices(mesh.dim, size)].reshape(-1, size)
        own = np.sort(nearest[own[is_chosen[own].all(axis=1)]], axis=1)
        if len(parts := seeds[np.unique(np.concatenate(comm.allgather(own)), axis=0), :-1]):
            ranks = list(range(1, min(_TRIED, len(parts)) + 1))
            tried = parts[KDTree(parts.mean(axis=1)).query(points, ranks)[1]]
            distances = np.minimum(distances, _heights(points[:, None], tried).min(axis=1))
    return distances, seeds[nearest, -1]


def _heights(points: FloatArray, corners: FloatArray) -> FloatArray:
    """Those of points over simplices; or inf, if the foot lies outside."""
    spans, offsets = corners[..., 1:, :] - corners[..., :1, :], points - corners[..., 0, :]
    weights = np.linalg.solve(spans @ spans.mT, spans @ offsets[..., None])
    heights = np.linalg.norm(offsets - np.sum(weights * spans, axis=-2), axis=-1)
    is_inside = (weights >= 0).all(axis=(-2, -1)) & (weights.sum(axis=(-2, -1)) <= 1)
    return np.where(is_inside, heights, np.inf)
