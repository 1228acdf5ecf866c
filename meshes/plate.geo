// plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.2, 0.1}; // lengths in m
Rectangle(2) = {0.06, 0.03, 0, 0.08, 0.04};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }

Physical Surface("plate") = Surface{:};
Physical Surface("sample") = {2};
Physical Curve("frame") = CombinedBoundary{ Surface{:}; };
MeshSize{ Point{:} } = 0.015;
