SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1};
Circle(2) = {0, 0, 0, 1.3};
Curve Loop(1) = {2};
Curve Loop(2) = {1};
Plane Surface(1) = {1, 2};
Physical Surface("body") = {1};
Physical Curve("inner") = {1};
Physical Curve("outer") = {2};
