// A disk of the area 0.05 in the unit square.
// gmsh -2 -order 2 -format msh41 obstacle.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.5, 0.5, 0, Sqrt(0.05 / Pi)};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
e = 1e-6;
Physical Surface("fluid") = {3};
Physical Curve("obstacle") = Curve In BoundingBox{0.2, 0.2, -e, 0.8, 0.8, e};
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right") = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
Physical Curve("bottom") = Curve In BoundingBox{-e, -e, -e, 1 + e, e, e};
Physical Curve("top") = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
MeshSize{ Point{:} } = 0.18;
MeshSize{ Point In BoundingBox{0.2, 0.2, -e, 0.8, 0.8, e} } = 0.05;
