// The unit disc.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
