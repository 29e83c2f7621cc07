// Two round lobes joined by a waist. All four arcs meet tangentially.
// Lobes: radius 0.5 about (+-0.6, 0). Waist: radius 0.5 about (0, +-0.8).
Point(1) = {0.6, 0, 0};
Point(2) = {-0.6, 0, 0};
Point(3) = {0, 0.8, 0};
Point(4) = {0, -0.8, 0};
Point(5) = {1.1, 0, 0};
Point(6) = {0.3, 0.4, 0};
Point(7) = {-0.3, 0.4, 0};
Point(8) = {-1.1, 0, 0};
Point(9) = {-0.3, -0.4, 0};
Point(10) = {0.3, -0.4, 0};
Circle(1) = {5, 1, 6};
Circle(2) = {6, 3, 7};
Circle(3) = {7, 2, 8};
Circle(4) = {8, 2, 9};
Circle(5) = {9, 4, 10};
Circle(6) = {10, 1, 5};
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Curve("wall") = {1:6};
Physical Surface("electrolyte") = {1};
