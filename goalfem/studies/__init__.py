"""Classic convergence studies, each a short script over the library.

A study is a module with `PARAMETERS`, a dict of `Parameter`, and `run(report, **parameters)`,
which all ranks call. Listing the studies imports none of them.
"""

from importlib import import_module
from types import ModuleType

from goalfem.errors import InputError, suggestion

STUDIES = {
    "dwr-poisson": "Dual weighted residual estimates for a boundary layer",
    "sdfem": "Streamline diffusion on uniform and layer-adapted meshes",
    "layers": "Thin layers of any width: anisotropic, shape-preserving and Shishkin meshes",
    "interface-heat": "Heat flow across a material jump that the mesh misses",
    "manufactured": "Rates in norms and in an output, for a manufactured solution",
    "compliance": "The compliance of a perforated strip, with straight and curved cells",
    "morley": "The Morley element for a fourth-order singular perturbation",
    "splines": "Splines on boundary layer knots for singular perturbations of order 2, 4 and 6",
}


def load(name: str) -> ModuleType:
    if name not in STUDIES:
        raise InputError(f'there is no study "{name}". {suggestion(name, STUDIES)}')
    return import_module(f"{__name__}.{name.replace('-', '_')}")
