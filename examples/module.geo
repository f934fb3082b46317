// A power module, in millimetres: a silicon die on an alumina plate, on a finned aluminium heat sink.
// gmsh -3 examples/module.geo -o examples/module/module.msh
SetFactory("OpenCASCADE");
DefineConstant[size = 4]; // of the elements; -setnumber size 2 gives a finer mesh

Box(1) = {0, 0, -4, 50, 40, 4};
For fin In {0:4}
  Box(2 + fin) = {12 * fin, 0, -24, 2, 40, 20};
EndFor
BooleanUnion(10) = {Volume{1}; Delete;}{Volume{2:6}; Delete;};
Box(11) = {10, 8, 0, 26, 24, 2};
Cylinder(12) = {20, 20, 2, 0, 0, 1, 6};
Coherence; // so that the three share their nodes where they touch

die() = Volume In BoundingBox{13, 13, 1.9, 27, 27, 3.1};
plate() = Volume In BoundingBox{9, 7, -0.1, 37, 33, 2.1};
sink() = Volume In BoundingBox{-1, -1, -25, 51, 41, 0.1};
Physical Volume("die") = die();
Physical Volume("plate") = plate();
Physical Volume("sink") = sink();
Physical Surface("fins") = Surface In BoundingBox{-1, -1, -25, 51, 41, -3.9};
Physical Surface("junction") = Surface In BoundingBox{13, 13, 2.9, 27, 27, 3.1};

Mesh.MeshSizeMax = size;
MeshSize{:} = size;
MeshSize{PointsOf{Volume{die()};}} = size / 2.5;
