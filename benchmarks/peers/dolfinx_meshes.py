"""First meshes and curved boundaries, for the plain DOLFINx loop."""

from mpi4py import MPI  # isort: skip

import basix.ufl
import numpy as np
import ufl
from adapting import first_grid
from dolfinx import fem, mesh

# Each hole is x, y and a radius. Each outline is a length, a height and the size of a cell.
HOLES = {"perforated-strip": [(0.5, 0, 0.25), (1.5, 0, 0.25)], "cylinder": [(0.2, 0.2, 0.05)]}
_OUTLINES = {"perforated-strip": (2, 0.5, 0.105), "cylinder": (2.2, 0.41, 0.08)}


def first_mesh(problem: str) -> mesh.Mesh:
    points, cells = _with_holes(problem) if problem in HOLES else first_grid(problem)
    dim = points.shape[1]
    element = basix.ufl.element(
        "Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,)
    )
    return mesh.create_mesh(MPI.COMM_SELF, cells.astype(np.int64), ufl.Mesh(element), points)


def _with_holes(problem: str) -> tuple[np.ndarray, np.ndarray]:
    import gmsh

    length, height, size = _OUTLINES[problem]
    gmsh.initialize()
    for key, value in {"General.Terminal": 0, "Mesh.MeshSizeMax": size}.items():
        gmsh.option.setNumber(key, value)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
    occ = gmsh.model.occ
    discs = [(2, occ.addDisk(x, y, 0, r, r)) for x, y, r in HOLES[problem]]
    occ.cut([(2, occ.addRectangle(0, 0, 0, length, height))], discs)
    occ.synchronize()
    gmsh.model.mesh.generate(2)
    tags, points, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(gmsh.model.mesh.getElementsByType(2)[1], return_inverse=True)
    gmsh.finalize()
    order = np.argsort(tags)
    return points.reshape(-1, 3)[order[np.searchsorted(tags[order], used)], :2], cells.reshape(
        -1, 3
    )


def refined(straight: mesh.Mesh, marked: np.ndarray, holes: list) -> tuple[mesh.Mesh, np.ndarray]:
    """The finer mesh, with its new vertices moved onto the holes, and each cell's parent."""
    dim = straight.topology.dim
    straight.topology.create_entities(1)
    straight.topology.create_connectivity(dim, 1)
    edges = straight.topology.connectivity(dim, 1).array.reshape(len(marked), -1)
    option = mesh.RefinementOption.parent_cell
    finer, parents, _ = mesh.refine(straight, np.unique(edges[marked]), None, option)
    for *centre, radius in holes:
        offsets = finer.geometry.x[:, :2] - centre
        distances = np.linalg.norm(offsets, axis=1)
        inside = distances < radius
        finer.geometry.x[inside, :2] = centre + radius * offsets[inside] / distances[inside, None]
    return finer, np.asarray(parents)[finer.topology.original_cell_index]


def curved(straight: mesh.Mesh, holes: list, degree: int) -> mesh.Mesh:
    """The same cells, with each arc's bulge blended smoothly into its triangle."""
    if not holes:
        return straight
    variant = basix.LagrangeVariant.gll_isaac
    bent = fem.interpolate_geometry(
        straight, fem.coordinate_element(mesh.CellType.triangle, degree, int(variant))
    )
    corners, nodes = straight.geometry.x[straight.geometry.dofmaps[0], :2], bent.geometry.dofmaps[0]
    for *centre, radius in holes:
        is_on = np.abs(np.linalg.norm(corners - centre, axis=2) - radius) < 1e-10
        cells = np.flatnonzero(is_on.sum(axis=1) == 2)
        order = np.argsort(is_on[cells], axis=1)[..., None]
        apex, a, b = np.take_along_axis(corners[cells] - centre, order, axis=1).transpose(1, 0, 2)
        points = bent.geometry.x[nodes[cells], :2] - centre - apex[:, None]
        of_a, of_b = np.linalg.solve(
            np.stack([a - apex, b - apex], axis=2), points.transpose(0, 2, 1)
        ).transpose(1, 0, 2)
        s = np.clip((1 + of_b - of_a) / 2, 1e-9, 1 - 1e-9)
        start, end = (p[:, :1] + 1j * p[:, 1:] for p in (a, b))
        bulge = start * np.exp(1j * s * np.angle(end / start)) - (start + s * (end - start))
        shift = bulge * of_a * of_b / (s * (1 - s))
        np.add.at(bent.geometry.x[:, :2], nodes[cells], np.stack([shift.real, shift.imag], axis=2))
    return bent
