SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 1, 0.4};
Physical Volume("ring") = {1};
Physical Surface("wall") = {1};
