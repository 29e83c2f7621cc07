SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Surface("membrane") = {1};
Physical Curve("rim") = {1};
