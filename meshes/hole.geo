// A quarter of a square plate with a round hole. Lengths in mm.
// gmsh -2 -order 2 -format msh41 hole.geo
Point(1) = {0, 0, 0};
Point(2) = {20, 0, 0, 4};
Point(3) = {100, 0, 0, 30};
Point(4) = {100, 100, 0, 30};
Point(5) = {0, 100, 0, 30};
Point(6) = {0, 20, 0, 4};
Line(1) = {2, 3};
Line(2) = {3, 4};
Line(3) = {4, 5};
Line(4) = {5, 6};
Circle(5) = {6, 1, 2};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Surface("plate") = {1};
Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
Physical Curve("hole") = {5};
