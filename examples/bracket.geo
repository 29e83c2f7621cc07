// A bracket in millimetres: an arm with a rounded end, bolted to a wall and loaded through a hole.
SetFactory("OpenCASCADE");
length = 60;  height = 30;  thickness = 10;  bore = 7;

Box(1) = {0, -height/2, 0, length, height, thickness};
Cylinder(2) = {length, 0, 0, 0, 0, thickness, height/2};
Cylinder(3) = {length, 0, 0, 0, 0, thickness, bore};
BooleanUnion(4) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanDifference(5) = {Volume{4}; Delete;}{Volume{3}; Delete;};

e = 0.01;
Physical Volume("steel") = {5};
Physical Surface("wall") = Surface In BoundingBox{-e, -height, -e, e, height, thickness + e};
Physical Surface("hole") = Surface In BoundingBox{length - bore - e, -bore - e, -e,
                                                  length + bore + e, bore + e, thickness + e};
