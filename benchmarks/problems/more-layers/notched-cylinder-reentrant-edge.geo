SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 1, 1, 5*Pi/3};
Physical Volume("body") = {1};
Physical Surface("wall") = Surface{:};
