"""The widths of the layers that an equation admits along a wall.

With its coefficients frozen, a system of second order has the solutions w exp(k y + i t x), at the
distance y from a wall. For each wave number t along the wall, the rates k are the roots of::

    det(C + k B - k^2 A) = 0

With t = 0 these give the layers of reaction and of outflow. With t = 1 / L they also give those
that grow over the length L, along a flow or along the good direction of an anisotropic material.
The dual has the same rates with the other sign.
"""

import numpy as np

from goalfem.typing import FloatArray


def rates(matrices: FloatArray, normals: FloatArray, lengths: FloatArray) -> FloatArray:
    """The sizes (wall, root) of the rates' real parts, for `CellSymbols.matrices` at some walls.

    Components with no diffusion across the wall, such as a pressure, are left out.
    """
    count, dim = normals.shape
    helpers = np.eye(dim)[abs(normals).argmin(axis=1)]
    tangents = helpers - normals * np.sum(helpers * normals, axis=1, keepdims=True)
    along = 1j * tangents / (np.linalg.norm(tangents, axis=1) * lengths)[:, None]
    # A test function's derivatives change sign as they are moved to the solution.
    fixed = [np.column_stack([np.ones(count), sign * along]) for sign in (-1, 1)]
    rising = [np.column_stack([np.zeros(count), sign * normals]) for sign in (-1, 1)]

    def term(test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        return np.einsum("fa,fiajb,fb->fij", test, matrices, trial)

    c, a = term(*fixed), -term(*rising)
    b = term(fixed[0], rising[1]) + term(rising[0], fixed[1])
    size = a.shape[1]
    counts = np.einsum("fii->fi", a) != 0
    a, b, c = (each * (counts[:, :, None] & counts[:, None]) for each in (a, b, c))
    a += np.eye(size) * ~counts[:, None]
    scales = abs(np.einsum("fii->fi", a))[..., None]
    inverse = np.linalg.pinv(np.nan_to_num(a / scales))
    companion = np.zeros((count, 2 * size, 2 * size), dtype=complex)
    companion[:, :size, size:] = np.eye(size)
    companion[:, size:] = inverse @ np.concatenate([c / scales, b / scales], axis=2)
    return abs(np.linalg.eigvals(np.nan_to_num(companion, posinf=0, neginf=0)).real)
