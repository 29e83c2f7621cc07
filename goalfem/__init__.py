"""Goal-oriented adaptive finite elements on FEniCSx."""
