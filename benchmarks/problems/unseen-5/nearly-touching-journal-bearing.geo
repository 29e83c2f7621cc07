// A shaft of radius 0.5 in a housing of radius 1, with a gap of 1e-4 on the left.
e = 0.4999;
Point(1) = {0, 0, 0};
Point(2) = {-e, 0, 0};
For i In {0:3}
  Point(10 + i) = {Cos(i*Pi/2), Sin(i*Pi/2), 0};
  Point(20 + i) = {-e + 0.5*Cos(i*Pi/2), 0.5*Sin(i*Pi/2), 0};
EndFor
For i In {0:3}
  Circle(10 + i) = {10 + i, 1, 10 + (i + 1)%4};
  Circle(20 + i) = {20 + i, 2, 20 + (i + 1)%4};
EndFor
Curve Loop(1) = {10:13};
Curve Loop(2) = {20:23};
Plane Surface(1) = {1, 2};
Physical Surface("oil") = {1};
Physical Curve("housing") = {10:13};
Physical Curve("shaft") = {20:23};
