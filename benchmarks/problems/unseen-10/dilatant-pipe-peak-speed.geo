SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Surface("fluid") = {1};
Physical Curve("wall") = {1};
