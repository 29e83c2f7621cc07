"""The C compiler's part: its flags and cache, and the few loops that NumPy is slow at."""
