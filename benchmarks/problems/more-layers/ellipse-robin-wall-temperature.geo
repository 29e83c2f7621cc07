SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1.5, 0.6};
Physical Surface("body") = {1};
Physical Curve("wall") = {1};
