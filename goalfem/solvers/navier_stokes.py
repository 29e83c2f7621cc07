"""Steady incompressible flow, on Taylor-Hood elements."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import basix.ufl
import ufl
from ufl import div, dot, grad, inner

from goalfem.formulas.formula import Data
from goalfem.meshes.domain import Domain
from goalfem.solvers.boundaries import Boundaries, exact_solution
from goalfem.solvers.coefficients import Coefficient, is_manufactured, is_positive, placeholder
from goalfem.solvers.problem import Dirichlet, Flux, Problem


def navier_stokes(
    domain: Domain,
    conditions: Sequence[Dirichlet | Flux] = (),
    *,
    viscosity: Data,
    source: Data | None = None,
    exact: Data | None = None,
) -> Problem:
    """-nu Laplace u + u.grad u + grad p = f and div u = 0. A flux is nu du/dn - p n.

    `exact` lists the components of u, and then p. In an enclosed flow p has mean zero.
    """
    dim = domain.dim
    names = {"u": placeholder(domain, (dim,)), "p": placeholder(domain)}
    nu = Coefficient("viscosity", viscosity, domain, fields=names)
    nu.require(is_positive, "positive")
    is_given = source is not None and not is_manufactured(source)
    f = Coefficient("source", source, domain, [(dim,)], names, True) if is_given else None

    def fields(w: Any) -> dict[str, Any]:
        return {"u": ufl.as_vector([w[i] for i in range(dim)]), "p": w[dim]}

    def momentum_flux(w: Any, domain: Domain) -> Any:
        u, p = fields(w).values()
        return nu.on(domain, fields(w)) * grad(u) - p * ufl.Identity(dim)

    def traction(w: Any, domain: Domain) -> Any:
        return momentum_flux(w, domain) * domain.n

    def quantities(w: Any, domain: Domain) -> dict[str, Any]:
        transposed = nu.on(domain, fields(w)) * grad(fields(w)["u"]).T
        return {**fields(w), "stress": momentum_flux(w, domain) + transposed}

    def known(mesh: Any) -> Any:
        return exact_solution(exact, mesh, (dim + 1,))

    def known_velocity(mesh: Any) -> Any:
        has_pressure = not isinstance(exact, list | tuple) or len(exact) != dim
        return fields(known(mesh))["u"] if has_pressure else exact_solution(exact, mesh, (dim,))

    boundaries = Boundaries(
        conditions, domain, (dim,), names, known_velocity, lambda d: traction(known(d.ufl), d)
    )

    def residual(w: Any, test: Any, domain: Domain) -> Any:
        u, (v, q) = fields(w)["u"], fields(test).values()
        force = -grad(u) * u
        if is_manufactured(source):
            solution = known(domain.ufl)
            wind = fields(solution)["u"]
            force += grad(wind) * wind - div(momentum_flux(solution, domain))
        elif f:
            force += f.on(domain, fields(w))
        inside = inner(momentum_flux(w, domain), grad(v)) - dot(force, v) - div(u) * q
        return inside * domain.dx() - boundaries.load(v, domain, fields(w))

    def energy(error: Any, w: Any, domain: Domain) -> Any:
        u, p = fields(error).values()
        return nu.on(domain, fields(w)) * inner(grad(u), grad(u)) + p**2 / nu.on(domain, fields(w))

    def taylor_hood(cell: str, degree: int) -> Any:
        velocity = basix.ufl.element("Lagrange", cell, degree, shape=(dim,))
        return basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", cell, degree - 1)])

    residual(placeholder(domain, (dim + 1,)), placeholder(domain, (dim + 1,)), domain)  # for errors
    return Problem(
        domain,
        residual,
        [replace(condition, field=0) for condition in boundaries.values],
        element=taylor_hood,
        lowest_degree=2,
        quantities=quantities,
        flux=traction,
        energy=energy,
    )
