"""VTK's files, legacy or XML, through VTK's own readers."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from goalfem.errors import InputError
from goalfem.meshes.formats import shapes
from goalfem.meshes.formats.saved import (
    Block,
    SavedMesh,
    groups_from_arrays,
    restricted,
    rows_by_value,
)

# Linear, quadratic and Lagrange cells, by the numbers of their types.
_TYPES = {
    shapes.POINT: (1,),
    shapes.LINE: (3, 21, 35, 68),
    shapes.TRIANGLE: (5, 22, 69),
    shapes.QUAD: (8, 9, 23, 28, 70),
    shapes.TETRA: (10, 24, 71),
    shapes.HEXA: (11, 12, 25, 29, 72),
    shapes.PRISM: (13, 26, 32, 73),
    shapes.PYRAMID: (14, 27),
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_EMPTY, _POLY_VERTEX, _POLY_LINE, _POLYGON, _PIXEL, _VOXEL = 0, 2, 4, 7, 8, 11


def read(path: Path) -> SavedMesh:
    try:
        grid = _grid(path)
    except ImportError as error:
        raise InputError(f"reading it needs VTK (pip install pyvista): {error}") from None
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        raise InputError("the file has no cells.")
    points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    if nodes.min() < 0 or nodes.max() >= len(points):
        raise InputError("a cell refers to a point that the file does not have.")
    kinds = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), dtype=np.int64)
    data = grid.GetCellData()
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    groups = groups_from_arrays({a.GetName() or "": vtk_to_numpy(a) for a in arrays})

    blocks = []
    for code, rows in rows_by_value(np.diff(offsets) * 256 + kinds).items():
        count, kind = divmod(code, 256)
        listed = nodes[offsets[rows, None] + np.arange(count)]
        members = restricted(groups, rows)
        if kind == _POLY_LINE:
            segments = (listed[:, first : first + 2] for first in range(count - 1))
            blocks += [Block(shapes.LINE, shapes.LINE.corners, s, members) for s in segments]
        elif kind not in (_EMPTY, _POLY_VERTEX):
            if kind in (_PIXEL, _VOXEL):
                listed = listed[:, [0, 1, 3, 2, 4, 5, 7, 6][:count]]
            blocks.append(Block(*_element(grid, int(rows[0]), kind, count), listed, members))
    return SavedMesh(points, blocks)


def _grid(path: Path) -> Any:
    """The file as an unstructured grid. Whatever VTK complains of becomes an error."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    content = path.read_bytes()
    if content.lstrip().lower().startswith(b"# vtk datafile"):
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
    elif b"<VTKFile" not in content[:10_000]:
        raise InputError("this is no VTK file: it does not begin as one.")
    elif b"</VTKFile>" not in content[-10_000:]:
        raise InputError("the file is cut short: it does not end with </VTKFile>.")
    else:
        reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))

    window, complaints = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(complaints)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        vtkOutputWindow.SetInstance(window)
        vtkLogger.SetStderrVerbosity(verbosity)
    if complaints.GetOutput() or (grid := reader.GetOutput()) is None:
        lines = [*(complaints.GetOutput() or "").splitlines()[1:], "it holds no data set"]
        raise ValueError(re.sub(r"^\w+ \(\w+\): ", "", lines[0]))
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    unstructured = vtkAppendFilter()
    unstructured.SetInputData(grid)
    unstructured.Update()
    return unstructured.GetOutput()


def _element(grid: Any, cell: int, kind: int, count: int) -> tuple[shapes.Shape, np.ndarray]:
    shape = _SHAPES.get(kind)
    if kind == _POLYGON:
        shape = {3: shapes.TRIANGLE, 4: shapes.QUAD}.get(count)
    if shape is None:
        raise InputError(
            f"cells of VTK's type {kind} with {count} points cannot be read. "
            "Triangulate or tetrahedralize the mesh first."
        )
    shapes.order_of(shape, count)  # refuses a count that VTK would read past
    if kind in (35, 68, 69, 70, 71, 72, 73):
        nodes = np.reshape(grid.GetCell(cell).GetParametricCoords(), (count, 3))
        return shape, shapes.own_coordinates(shape, nodes)
    return shape, shapes.standard_nodes(shape, count)
