// A stepped mould insert with a heating foil under its base. Lengths in m.
// gmsh -3 -format msh41 heater.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.12, 0.08, 0.02};
Box(2) = {0.02, 0.02, 0.02, 0.06, 0.04, 0.02};
BooleanUnion(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-4;
base() = Surface In BoundingBox{-e, -e, -e, 1, 1, e};
exposed() = Surface{:};
exposed() -= base();
Physical Volume("insert") = {3};
Physical Surface("base") = {base()};
Physical Surface("exposed") = {exposed()};
Physical Surface("face") = Surface In BoundingBox{-e, -e, 0.04 - e, 1, 1, 1};

MeshSize{ Point{:} } = 0.015;
