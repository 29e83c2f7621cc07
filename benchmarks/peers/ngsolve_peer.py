"""The dual weighted residual method in NGSolve. It runs in an environment of its own."""

import ngsolve as ng
from adapting import adapt, options
from ngsolve_flow import Cylinder
from ngsolve_meshes import first_mesh
from ngsolve_solvers import METHODS
from ngsolve_symmetric import BoundaryLayer, Fichera, Poisson, Strip

PROBLEMS = {
    "boundary-layer": BoundaryLayer,
    "l-shape": Poisson,
    "fichera": Fichera,
    "perforated-strip": Strip,
    "cylinder": Cylinder,
}

if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--solver", choices=METHODS, default="cholesky")
    parser.add_argument("--reduction", type=float, default=1e-8, help="of the residual, by CG")
    parser.add_argument("--bisect-once", action="store_true", help="not once for each dimension")
    settings = parser.parse_args()
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    mesh = first_mesh(settings.problem)
    adapt(lambda: PROBLEMS[settings.problem](mesh, settings), settings)
