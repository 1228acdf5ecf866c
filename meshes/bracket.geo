// An L-shaped bracket that hangs from its top edge. Lengths in mm.
// gmsh -2 -format msh41 bracket.geo
h = 7;
Point(1) = {0, 0, 0, h};
Point(2) = {60, 0, 0, h};
Point(3) = {100, 0, 0, h};
Point(4) = {100, 30, 0, h};
Point(5) = {60, 30, 0, h};
Point(6) = {40, 30, 0, h};
Point(7) = {30, 40, 0, h};
Point(8) = {30, 80, 0, h};
Point(9) = {0, 80, 0, h};
Point(10) = {40, 40, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 5};
Line(5) = {5, 6};
Circle(6) = {6, 10, 7};
Line(7) = {7, 8};
Line(8) = {8, 9};
Line(9) = {9, 1};
Curve Loop(1) = {1:9};
Plane Surface(1) = {1};

Physical Surface("bracket") = {1};
Physical Curve("clamp") = {8};
Physical Curve("grip") = {2, 3};
Physical Curve("seat") = {4};
