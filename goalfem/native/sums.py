"""Sums and copies for which NumPy would make temporary arrays as large as the mesh."""

import numpy as np

from goalfem.native.loops import Loops
from goalfem.typing import FloatArray, IntArray


def sums_at(values: FloatArray, places: IntArray) -> FloatArray:
    """`values[places].sum(axis=1)`"""
    sums, places = np.empty(len(places)), np.ascontiguousarray(places, np.int32)
    Loops().call("sum_at", np.ascontiguousarray(values, float), places, *places.shape, sums)
    return sums


def added_at(values: FloatArray, places: IntArray, size: int) -> FloatArray:
    """So many sums, to which each value is added at all the places in its row."""
    sums, places = np.zeros(size), np.ascontiguousarray(places, np.int32)
    values = np.ascontiguousarray(np.broadcast_to(values, len(places)), float)
    Loops().call("add_at", values, len(places), places, places.shape[1], sums)
    return sums


def put_at(values: FloatArray, places: IntArray, whole: FloatArray) -> None:
    """`whole[places] = values`, but for the places beyond its end."""
    given = np.ascontiguousarray(values, float), np.ascontiguousarray(places, np.int32)
    Loops().call("put_at", *given, places.size, len(whole), whole)


def squared_products(a: FloatArray, b: FloatArray) -> float:
    """`((a * b) ** 2).sum()`"""
    return _summed("squared_products", a, b)


def squared_quotients(a: FloatArray, b: FloatArray) -> float:
    """`((a / b) ** 2).sum()`"""
    return _summed("squared_quotients", a, b)


def absolute_products(a: FloatArray, b: FloatArray) -> float:
    """`abs(a) @ abs(b)`"""
    return _summed("absolute_products", a, b)


def _summed(name: str, a: FloatArray, b: FloatArray) -> float:
    assert a.shape == b.shape
    given = (np.ascontiguousarray(each, float) for each in (a, b))
    return float(Loops().call(name, *given, a.size) or 0)
