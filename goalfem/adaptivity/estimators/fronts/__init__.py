"""Jumps, kinks and narrow peaks that depend on the solution, and so cannot be fitted beforehand.

Where quadrature points lie on both sides of such a front, two rules differ and the estimate sees
it. This is for a front that passes them all by: a thin skin along a facet, a peak or a band
between them, or a threshold that u crosses only where the mesh does not resolve it.
"""
