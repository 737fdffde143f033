// A quarter of a pipe (radii 0.05 to 0.06) and its jacket (to 0.1).
Mesh.MeshSizeMax = 0.008;
Point(1) = {0, 0, 0};
radii[] = {0.05, 0.06, 0.1};
For k In {0:2}
  Point(10 + k) = {radii[k], 0, 0};
  Point(20 + k) = {0, radii[k], 0};
  Circle(1 + k) = {10 + k, 1, 20 + k};
EndFor
For k In {0:1}
  Line(10 + k) = {10 + k, 11 + k};
  Line(20 + k) = {21 + k, 20 + k};
  Curve Loop(1 + k) = {10 + k, 2 + k, 20 + k, -(1 + k)};
  Plane Surface(1 + k) = {1 + k};
EndFor
Physical Curve("bore") = {1};
Physical Curve("outer skin") = {3};
Physical Surface("steel") = {1};
Physical Surface("wool") = {2};
