// A tablet of radius 5, with a band of height 2 and two caps of radius 10.
// The caps meet the band at 120 degrees.
SetFactory("OpenCASCADE");
c = Sqrt(75) - 1;
Cylinder(1) = {0, 0, -4, 0, 0, 8, 5};
Sphere(2) = {0, 0, -c, 10};
Sphere(3) = {0, 0, c, 10};
BooleanIntersection(4) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
BooleanIntersection(5) = { Volume{4}; Delete; }{ Volume{3}; Delete; };
Physical Volume("tablet") = {5};
Physical Surface("skin") = Abs(Boundary{ Volume{5}; });
