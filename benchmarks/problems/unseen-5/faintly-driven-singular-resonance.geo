// The half of the unit disc where x > 0.
Point(1) = {0, 0, 0};
Point(2) = {0, -1, 0};
Point(3) = {1, 0, 0};
Point(4) = {0, 1, 0};
Line(1) = {1, 2};
Circle(2) = {2, 1, 3};
Circle(3) = {3, 1, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Surface("air") = {1};
Physical Curve("soft") = {1};
Physical Curve("rim") = {2, 3};
Physical Curve("hard") = {4};
