"""Readers of mesh files. Each gives a SavedMesh, which `conversion` turns into simplices."""
