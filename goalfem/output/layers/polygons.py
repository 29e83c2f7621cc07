"""Convex pieces of a cell, as rows of barycentric corners in their order round the piece.

A linear function is given by its values at the corners of the cell.
"""

from functools import cache

import numpy as np

from goalfem.typing import BoolArray, FloatArray, IntArray


def crosses(values: FloatArray) -> BoolArray:
    """Whether a function (simplex, corner) changes sign. A zero counts for one side only."""
    return (values > 0).any(axis=-1) & (values <= 0).any(axis=-1)


def section(simplex: FloatArray, function: FloatArray) -> FloatArray:
    """Where the function vanishes in a triangle or a tetrahedron."""
    values = simplex @ function
    above, below = np.flatnonzero(values > 0), np.flatnonzero(values <= 0)
    pairs = [(i, j) for turn, i in enumerate(above) for j in below[:: -1 if turn % 2 else 1]]
    return _zeros(simplex, values, np.array(pairs, dtype=int).reshape(-1, 2))


def chord(polygon: FloatArray, function: FloatArray) -> FloatArray:
    """The two ends of the line on which the function vanishes, or no rows."""
    values, pairs = polygon @ function, sides(polygon)
    return _zeros(polygon, values, pairs[crosses(values[pairs])])


def between(polygon: FloatArray, function: FloatArray, low: float, high: float) -> FloatArray:
    """The part in which the function lies between these bounds. It may have no rows."""
    for excess in (function - high, low - function):
        values, pairs = polygon @ excess, sides(polygon)
        if (values > 0).any():
            is_cut = crosses(values[pairs])
            rows = np.stack([polygon, polygon], axis=1)
            rows[is_cut, 1] = _zeros(polygon, values, pairs[is_cut])
            polygon = rows[np.column_stack([values <= 0, is_cut])]
    return polygon


def sides(polygon: FloatArray) -> IntArray:
    """Pairs of rows."""
    rows = np.arange(len(polygon))
    return np.column_stack([rows, np.roll(rows, -1)])


def on_facets(polygon: FloatArray) -> FloatArray:
    """The sides (side, end, corner) that lie in the cell's boundary."""
    ends = polygon[sides(polygon)]
    return ends[(ends == 0).all(axis=1).any(axis=1)]


def fan(polygon: FloatArray) -> FloatArray:
    """Triangles (triangle, its corner, the cell's corner) that fill it."""
    second = np.arange(1, len(polygon) - 1)
    return polygon[np.column_stack([0 * second, second, second + 1])]


@cache
def lattice(steps: int) -> tuple[FloatArray, IntArray]:
    """Equally spaced barycentric points in a triangle, and the small triangles between them."""
    places = [(i, j) for i in range(steps + 1) for j in range(steps + 1 - i)]
    number = {place: row for row, place in enumerate(places)}
    triangles = [
        [number[corner] for corner in corners]
        for i, j in places
        for corners in (((i, j), (i + 1, j), (i, j + 1)), ((i + 1, j + 1), (i, j + 1), (i + 1, j)))
        if all(corner in number for corner in corners)
    ]
    return np.array([(steps - i - j, i, j) for i, j in places]) / steps, np.array(triangles)


def _zeros(corners: FloatArray, values: FloatArray, pairs: IntArray) -> FloatArray:
    first, second = values[pairs[:, :1]], values[pairs[:, 1:]]
    return (second * corners[pairs[:, 0]] - first * corners[pairs[:, 1]]) / (second - first)
