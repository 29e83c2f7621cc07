SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1};
Circle(2) = {0.499, 0, 0, 0.5};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Surface("oil") = {1};
Physical Curve("housing") = {1};
Physical Curve("rotor") = {2};
