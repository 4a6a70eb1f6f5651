"""Meshes a bracket with three round holes, in millimetres, to bracket.msh. Needs: pip install gmsh"""

from pathlib import Path

import gmsh

gmsh.initialize()
gmsh.option.setNumber("General.Verbosity", 2)
shapes = gmsh.model.occ
outline, _ = shapes.fuse([(2, shapes.addRectangle(0, 0, 0, 300, 160))], [(2, shapes.addDisk(300, 80, 0, 80, 80))])
holes = [shapes.addDisk(x, y, 0, r, r) for x, y, r in [(80, 95, 34), (185, 65, 28), (305, 80, 22)]]
plate, _ = shapes.cut(outline, [(2, hole) for hole in holes])
shapes.synchronize()


def name(group, x0, y0, x1, y1):
    curves = gmsh.model.getEntitiesInBoundingBox(x0 - 1, y0 - 1, -1, x1 + 1, y1 + 1, 1, dim=1)
    gmsh.model.addPhysicalGroup(1, [tag for _, tag in curves], name=group)


name("wall", 0, 0, 0, 160)
name("bolt", 283, 58, 327, 102)
gmsh.model.addPhysicalGroup(2, [tag for _, tag in plate], name="plate")
gmsh.option.setNumber("Mesh.MeshSizeMax", 22)
gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 14)
gmsh.model.mesh.generate(2)
gmsh.model.mesh.setOrder(4)  # the extra nodes carry the curves, whose kinks limit the accuracy
gmsh.write(str(Path(__file__).with_name("bracket.msh")))
gmsh.finalize()
