"""The C compiler's part: its flags and cache, and the two loops that NumPy is slow at."""
