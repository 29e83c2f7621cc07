// A sector of the unit disc that opens by 90.2 degrees, about the x axis.
a = 45.1*Pi/180;
Point(1) = {0, 0, 0};
Point(2) = {Cos(a), -Sin(a), 0};
Point(3) = {Cos(a), Sin(a), 0};
Line(1) = {1, 2};
Circle(2) = {2, 1, 3};
Line(3) = {3, 1};
Curve Loop(1) = {1, 2, 3};
Plane Surface(1) = {1};
Physical Curve("sides") = {1, 3};
Physical Curve("arc") = {2};
Physical Surface("plate") = {1};
