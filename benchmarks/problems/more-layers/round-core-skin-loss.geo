SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {0, 0, 0, 0.4};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }
core() = Surface In BoundingBox{-0.5, -0.5, -1, 0.5, 0.5, 1};
air() = Surface{:};
air() -= core();
Physical Surface("core") = {core()};
Physical Surface("air") = {air()};
Physical Curve("outer") = CombinedBoundary{ Surface{:}; };
