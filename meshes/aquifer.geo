// A building site beside a river, seen from above. Lengths in m.
// gmsh -2 -format msh41 aquifer.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 400, 300};
Rectangle(2) = {110, 120, 0, 100, 60};
Rectangle(3) = {39, 144, 0, 12, 12};
Rectangle(4) = {154, 199, 0, 12, 12};
Rectangle(5) = {289, 144, 0, 12, 12};
Rectangle(6) = {154, 69, 0, 12, 12};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2:6}; Delete; }

ground() = Surface{:};
ground() -= {2:6};
Physical Surface("ground") = {ground()};
Physical Surface("pit") = {2};
Physical Surface("west") = {3};
Physical Surface("north") = {4};
Physical Surface("east") = {5};
Physical Surface("south") = {6};
Physical Curve("river") = Curve In BoundingBox{-1, -1, -1, 1, 301, 1};
Physical Curve("lake") = Curve In BoundingBox{399, -1, -1, 401, 301, 1};

MeshSize{ Point{:} } = 45;
MeshSize{ PointsOf{ Surface{2:6}; } } = 20;
