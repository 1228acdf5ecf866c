// The unit disk.
// gmsh -2 -order 2 -format msh41 disk.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Surface("disk") = {1};
Physical Curve("rim") = {1};
MeshSize{ Point{:} } = 0.25;
