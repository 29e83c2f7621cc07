// A unit sector of 181 degrees, symmetric about the y axis.
a = Pi/360;
Point(1) = {0, 0, 0};
Point(2) = {Cos(a), -Sin(a), 0};
Point(3) = {0, 1, 0};
Point(4) = {-Cos(a), -Sin(a), 0};
Line(1) = {1, 2};
Circle(2) = {2, 1, 3};
Circle(3) = {3, 1, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
