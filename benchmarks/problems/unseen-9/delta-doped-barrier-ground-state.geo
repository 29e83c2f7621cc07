// A well on (0, 1), and a barrier on (1, 2) with a doped sheet in its middle.
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1.5, 0, 0};
Point(4) = {2, 0, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Physical Point("ends") = {1, 4};
Physical Point("sheet") = {3};
Physical Curve("well") = {1};
Physical Curve("barrier") = {2, 3};
