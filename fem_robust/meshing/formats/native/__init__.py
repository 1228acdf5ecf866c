"""The formats that are read without meshio, which would lose or misread parts of them."""
