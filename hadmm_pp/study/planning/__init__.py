"""What to build, or how to operate, so that a grid keeps its limits at the least yearly cost."""
