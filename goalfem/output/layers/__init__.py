"""A close look at one layer: choosing it, and sampling the fields across its thin cells.

Cells are clipped in barycentric coordinates. No point is ever located, which in a thin cell would
cost as many digits as its aspect ratio has.
"""
