SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1};
Circle(2) = {0, 0, 0, 1e-4};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Surface("fluid") = {1};
Physical Curve("drum") = {1};
Physical Curve("needle") = {2};
