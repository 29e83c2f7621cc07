SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1};
Circle(2) = {0.4999, 0, 0, 0.5};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Surface("oil") = {1};
Physical Curve("shell") = {1};
Physical Curve("journal") = {2};
