"""MARK for thin cells: where to begin layers, and which slabs to cut further."""
