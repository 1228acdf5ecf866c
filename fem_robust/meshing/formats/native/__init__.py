"""The formats that are read without meshio, which would lose their groups: Gmsh and XDMF."""
