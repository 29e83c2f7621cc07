SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1};
Curve Loop(1) = {1};
Circle(2) = {0, 0, 0, 0.0002};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Curve("pin") = {2};
Physical Curve("rim") = {1};
Physical Surface("body") = {1};
