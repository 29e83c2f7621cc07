SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1};
Curve Loop(1) = {1};
Plane Surface(1) = {1};
Physical Curve("rim") = {1};
Physical Surface("body") = {1};
