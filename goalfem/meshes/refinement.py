"""Conforming refinement that keeps the parts, the true shape and the carried fields."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import mesh as dolfinx_mesh

from goalfem import parallel
from goalfem.meshes import simplices
from goalfem.meshes.cells import CellField
from goalfem.meshes.distribution import rebalance, with_ghosts
from goalfem.meshes.domain import Domain

_WANTED = "log2 of the wanted volume"
_CHUNK = 8192  # cells at a time, which stay in the processor's cache

# Below this size relative to its coordinates, round-off blurs a cell's shape.
_SMALLEST_RELATIVE = 2e-13
_SMALLEST = 1e-70


@dataclass(frozen=True)
class Family:
    """A refined domain. Each of its cells has a parent, and barycentric corners in it."""

    children: Domain
    parents: np.ndarray
    corners: np.ndarray


def refine(
    domain: Domain, levels: np.ndarray | int = 1, towards: np.ndarray | None = None
) -> Domain:
    """Halve each owned cell's edges `levels` times (True counts as once), and rebalance.

    Each row of `towards` is a vertex and a count: so many times the cells around it are halved.
    """
    comm, dim = domain.comm, domain.dim
    wanted = _log_volumes(domain)
    wanted[: domain.owned] -= dim * np.asarray(levels, dtype=int)
    towards = np.empty((0, dim + 1)) if towards is None else towards
    passes = int(max(parallel.largest(comm, levels), towards[:, -1].max(initial=0)))
    domain = with_ghosts(domain.with_fields({_WANTED: CellField(0, wanted[:, None, None])}), False)
    if comm.size > 1:
        # Moving the parents, weighted by the children that they will have, moves less data.
        domain = rebalance(domain, 2.0 ** (dim * _levels_to_go(domain)))
    # The deepest halvings come first, while the mesh that each one rebuilds is still small.
    for left in range(passes, 0, -1):
        marked = _levels_to_go(domain) > left - 0.9
        marked |= touching(domain, towards[towards[:, -1] >= left, :-1])
        marked[marked] = can_split(domain.corners[marked])
        if parallel.anywhere(comm, marked):
            domain = split(domain, marked).children
    return rebalance(domain.with_fields({_WANTED: None}), slack=1.15)


def can_split(corners: np.ndarray) -> np.ndarray:
    """Which cells are large enough for their children to be told apart in floating point."""
    reach = np.abs(corners[:, 0]).max(axis=1, initial=0.0)
    return simplices.diameters(corners) > np.maximum(_SMALLEST_RELATIVE * reach, _SMALLEST)


def split(domain: Domain, marked: np.ndarray) -> Family:
    """Halve the edges of the marked cells of a domain without ghosts. No cell changes rank."""
    mesh = domain.straight
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(domain.dim, 1)
    edges = mesh.topology.connectivity(domain.dim, 1).array
    edges = edges.reshape(domain.owned, len(simplices.subsimplices(domain.dim, 2)))
    halved = np.zeros(edges.max(initial=-1) + 1, dtype=bool)
    halved[edges[marked]] = True
    straight, parents, _ = dolfinx_mesh.refine(
        mesh,
        np.flatnonzero(halved).astype(np.int32),
        partitioner=None,
        option=dolfinx_mesh.RefinementOption.parent_cell,
    )
    # DOLFINx lists the parents in the order in which it made the children, not in their own.
    first = straight.topology.index_map(domain.dim).local_range[0]
    parents = np.asarray(parents)[straight.topology.original_cell_index - first]
    child_corners = replace(domain, straight=straight).corners
    corners = np.empty((len(parents), domain.dim + 1, domain.dim + 1))
    for first in range(0, len(parents), _CHUNK):
        rows = slice(first, first + _CHUNK)
        weights = simplices.barycentric(
            domain.corners.take(parents[rows], axis=0), child_corners[rows]
        )
        corners[rows] = np.rint(2 * weights) / 2
    children = replace(domain, straight=straight, data=domain.data.on_children(parents, corners))
    return Family(children, parents, corners)


def _log_volumes(domain: Domain) -> np.ndarray:
    return np.log2(np.abs(simplices.signed_volumes(domain.corners)))


def _levels_to_go(domain: Domain) -> np.ndarray:
    """By volume, so that what conformity has done to a cell counts."""
    wanted = domain.data.fields[_WANTED].values[:, 0, 0]
    return np.maximum(_log_volumes(domain) - wanted, 0) / domain.dim


def touching(domain: Domain, vertices: np.ndarray) -> np.ndarray:
    """Which cells have a corner at one of these points."""
    geometry = domain.straight.geometry
    chosen = np.zeros(len(geometry.x), dtype=bool)
    near = np.flatnonzero(np.isin(geometry.x[:, 0], vertices[:, 0]))
    chosen[near] = (geometry.x[near, None, : domain.dim] == vertices).all(axis=2).any(axis=1)
    return chosen[geometry.dofmaps[0]].any(axis=1)
