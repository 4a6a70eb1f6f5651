"""All of the referee's problems, by name."""

from . import beams, boxes, curved, forms, polygons, rectangles, spectra

FAMILIES = rectangles, curved, polygons, beams, boxes, spectra, forms
PROBLEMS = {problem.name: problem for family in FAMILIES for problem in family.problems()}
