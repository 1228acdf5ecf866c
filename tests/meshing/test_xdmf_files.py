"""XDMF files as meshio and DOLFINx write them."""

import shutil
import subprocess
import sys

from mpi4py import MPI

import pytest
from dolfinx import io, mesh
from mesh_checks import INLINE, groups, refused, volume

from fem_robust.meshing.formats.reading import read_mesh

pytestmark = pytest.mark.filterwarnings("error")

# h5py crashes next to DOLFINx, so meshio writes in a process of its own.
MESHIO_SCRIPT = """
import h5py, meshio, numpy as np
points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
cells = [("vertex", [[3]]), ("line", [[0, 1], [1, 2]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
data = {"gmsh:geometrical": [[9], [9, 9], [9, 9]], "gmsh:physical": [[4], [7, 0], [1, 2]]}
tagged = meshio.Mesh(points, cells, cell_data=data)
tagged.write("gzip.xdmf")
tagged.write("plain.xdmf", compression=None)
tagged.write("inline.xdmf", data_format="XML")
tagged.write("raw.xdmf", data_format="Binary")
with h5py.File("absurd.h5", "w") as file:
    file.create_dataset("data0", shape=(10**12, 3), dtype=float, chunks=(8, 3))
"""


@pytest.fixture(scope="module")
def meshio_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshio")
    subprocess.run([sys.executable, "-c", MESHIO_SCRIPT], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("name", ["gzip", "plain", "inline", "raw"])
def test_xdmf_from_meshio(meshio_folder, name):
    arrays = read_mesh(meshio_folder / f"{name}.xdmf")
    assert volume(arrays) == 1
    expected = {(0, 4): [[3]], (1, 7): [[0, 1]], (2, 1): [[0, 1, 2]], (2, 2): [[0, 2, 3]]}
    assert groups(arrays) == {(*key, None): entities for key, entities in expected.items()}


def test_xdmf_names(read):
    assert groups(read(INLINE))[1, 7, "entrée"] == [[0, 1]]


def dolfinx_mesh(cell_type):
    if cell_type == "interval":
        return mesh.create_unit_interval(MPI.COMM_SELF, 2)
    if cell_type in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(MPI.COMM_SELF, 2, 3, mesh.CellType[cell_type])
    return mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 1, mesh.CellType[cell_type])


@pytest.mark.parametrize("encoding", ["ASCII", "HDF5"])
@pytest.mark.parametrize("cell_type", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(tmp_path, cell_type, encoding):
    domain = dolfinx_mesh(cell_type)
    top, expected = domain.topology.dim, {}
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(domain)
        for name, dimension, limit in [("left", top - 1, 0), ("half", top, 0.5), ("more", top, 1)]:
            domain.topology.create_connectivity(dimension, top)
            entities = mesh.locate_entities(domain, dimension, lambda x, limit=limit: x[0] < limit + 1e-9)
            tags = mesh.meshtags(domain, dimension, entities, 3)
            tags.name = name
            file.write_meshtags(tags, domain.geometry)
            expected[(dimension, None, "more:3") if name == "more" else (dimension, 3, None)] = (
                len(entities),
                limit,
            )
    arrays = read_mesh(tmp_path / "m.xdmf")
    assert (arrays.cell_type, volume(arrays)) == (cell_type, pytest.approx(1))
    assert {
        key: (len(rows), arrays.points[rows, 0].max()) for key, rows in groups(arrays).items()
    } == expected


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path, folder: path.unlink(), "gzip.h5' is missing"),
        (lambda path, folder: path.write_bytes(path.read_bytes()[:2000]), "gzip.h5"),
        (lambda path, folder: shutil.copy(folder / "absurd.h5", path), "more values than"),
    ],
)
def test_bad_hdf5_file(meshio_folder, tmp_path, capfd, damage, cause):
    for name in ("gzip.xdmf", "gzip.h5"):
        shutil.copy(meshio_folder / name, tmp_path)
    damage(tmp_path / "gzip.h5", meshio_folder)
    with refused(cause, "gzip.xdmf"):
        read_mesh(tmp_path / "gzip.xdmf")
    assert capfd.readouterr() == ("", "")


def test_xml_is_neither_expanded_nor_included(read, tmp_path):
    (tmp_path / "other.xml").write_text(INLINE, encoding="utf-8")
    with refused("entities"):
        read(INLINE.replace("<Xdmf", '<!DOCTYPE Xdmf [<!ENTITY e SYSTEM "other.xml">]><Xdmf'))
    with refused("not included"):
        read('<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><xi:include href="other.xml"/></Xdmf>')
