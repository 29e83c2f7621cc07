"""Where u and z vary in one direction far faster than in the others, and what thin cells hide."""
