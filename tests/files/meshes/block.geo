// Two blocks of 10 x 20 mm on one another. The files beside this one are Gmsh 4.8's, from such commands as
// gmsh -3 block.geo -format msh22 -bin -o block-22-binary.msh
DefineConstant[bricks = 0];
Point(1) = {0, 0, 0};
Extrude {10, 0, 0} { Point{1}; Layers{1}; }
If (bricks)
  face() = Extrude {0, 20, 0} { Curve{1}; Layers{2}; Recombine; };
  lower() = Extrude {0, 0, 3} { Surface{face(1)}; Layers{1}; Recombine; };
  upper() = Extrude {0, 0, 1} { Surface{lower(0)}; Layers{1}; Recombine; };
Else
  face() = Extrude {0, 20, 0} { Curve{1}; Layers{2}; };
  lower() = Extrude {0, 0, 3} { Surface{face(1)}; Layers{1}; };
  upper() = Extrude {0, 0, 1} { Surface{lower(0)}; Layers{1}; };
EndIf
Physical Volume("base", 1) = {lower(1)};
Physical Volume("lid", 2) = {upper(1)};
Physical Volume("both", 3) = {lower(1), upper(1)};
Physical Surface("top", 1) = {upper(0)};
Physical Surface("bottom", 5) = {face(1)};
Physical Surface(7) = {lower(0)};
