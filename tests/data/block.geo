// Two unit cubes side by side. The .msh files here come from
//   gmsh -3 block.geo -bin -format msh41 -save_all -o block-4.1-binary.msh
//   gmsh -3 block.geo -format msh41 -save_all -o block-4.1.msh
//   gmsh -3 block.geo -bin -format msh22 -o block-2.2-binary.msh
//   gmsh -3 block.geo -format msh22 -o block-2.2.msh
SetFactory("OpenCASCADE");
Mesh.MeshSizeMin = 1;
Box(1) = {0, 0, 0, 1, 1, 1};
Box(2) = {1, 0, 0, 1, 1, 1};
Coherence;
Physical Volume("soft half") = {1};
Physical Volume("hard") = {2};
Physical Volume("all") = {1, 2};
Physical Surface("hot end") = Surface In BoundingBox{-0.1, -1, -1, 0.1, 2, 2};
Physical Surface("cold") = Surface In BoundingBox{1.9, -1, -1, 2.1, 2, 2};
Physical Surface("ends") = {Surface In BoundingBox{-0.1, -1, -1, 0.1, 2, 2}, Surface In BoundingBox{1.9, -1, -1, 2.1, 2, 2}};
Physical Surface("joint") = Surface In BoundingBox{0.9, -1, -1, 1.1, 2, 2};
