// A round cover, in millimetres, that rests on its rim and on a ring inside it.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 400};
Disk(2) = {0, 0, 0, 200};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }
ring() = Curve In BoundingBox{-201, -201, -1, 201, 201, 1};
Physical Curve("ring") = ring();
Physical Curve("rim") = CombinedBoundary{ Surface{:}; };
Physical Surface("cover") = Surface{:};
Mesh.MeshSizeMax = 80;
Mesh.ElementOrder = 4;
