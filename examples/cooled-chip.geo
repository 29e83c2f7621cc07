// The cross-section of a chip on a block with a cooling channel, in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.04, 0.02};
Disk(2) = {0.026, 0.009, 0, 0.004};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Rectangle(4) = {0.008, 0.02, 0, 0.012, 0.002};
BooleanFragments{Surface{3, 4}; Delete;}{}

// Physical groups become the named parts.
Physical Surface("block") = {3};
Physical Surface("chip") = {4};
Physical Curve("channel") = Curve In BoundingBox{0.021, 0.004, -1, 0.031, 0.014, 1};
