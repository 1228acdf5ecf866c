"""Reading Gmsh and XDMF files: the formats, the ways users save them, and bad files."""

import os
import random
import re
import shutil
import subprocess
import sys
import unicodedata

from mpi4py import MPI

import mesh_writers as w
import numpy as np
import pytest
from dolfinx import io, mesh

from fem_robust.errors import InputError
from fem_robust.meshing.formats.reading import read_mesh
from fem_robust.meshing.formats.soundness import row_keys

pytestmark = pytest.mark.filterwarnings("error")
each_format = pytest.mark.parametrize("layout", w.FORMATS)

INLINE = """<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain><Grid Name="Grid">
<Information Name="Information" Value="1"><![CDATA[<main><map key="entrée" dim="1">7</map></main>]]></Information>
<Geometry GeometryType="XY"><DataItem DataType="Float" Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem></Geometry>
<Topology TopologyType="Mixed"><DataItem DataType="Int" Dimensions="12">2 2 0 1 4 0 1 2 4 0 2 3</DataItem></Topology>
<Attribute Name="tags" Center="Cell"><DataItem DataType="Int" Dimensions="3">7 1 2</DataItem></Attribute>
</Grid></Domain></Xdmf>
"""  # noqa: E501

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


@pytest.fixture
def read(tmp_path):
    def read(content, name="mesh.msh"):
        data = w.gmsh_bytes(content) if isinstance(content, w.Sample) else content
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return read_mesh(tmp_path / name)

    return read


@pytest.fixture(scope="module")
def meshio_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshio")
    subprocess.run([sys.executable, "-c", MESHIO_SCRIPT], cwd=folder, check=True)
    return folder


def groups(arrays):
    return {(g.dimension, g.tag, g.name): g.entities.tolist() for g in arrays.groups}


def content(arrays):
    return arrays.cell_type, arrays.points.tolist(), arrays.cells.tolist(), groups(arrays), arrays.notes


def volume(arrays):
    """The volume of affine cells, which is right only if their vertices are in Basix's order."""
    vertices = arrays.points[arrays.cells] - arrays.points[arrays.cells[:, :1]]
    if arrays.cell_type in ("quadrilateral", "hexahedron"):
        edges = vertices[:, [1, 2, 4][: arrays.dimension]]
        bits = np.arange(2**arrays.dimension)[:, None] >> np.arange(arrays.dimension) & 1
        np.testing.assert_allclose(bits @ edges, vertices, atol=1e-12)
        return np.abs(np.linalg.det(edges)).sum()
    return np.abs(np.linalg.det(vertices[:, 1:])).sum() / [1, 2, 6][arrays.dimension - 1]


def moved(sample, transform):
    return w.Sample({n: transform(*point) for n, point in sample.nodes.items()}, sample.blocks, sample.names)


def refused(cause, name="mesh.msh"):
    return pytest.raises(InputError, match=f"{re.escape(name)}': .*{cause}")


@each_format
@pytest.mark.parametrize("make", [w.interval, w.square, w.quadrilaterals, w.tetrahedra, w.hexahedron])
def test_cell_types(read, make, layout):
    arrays = read(w.gmsh_bytes(make(), layout))
    assert arrays.points.shape[1] == arrays.dimension
    assert volume(arrays) == pytest.approx(1)
    assert {(g.dimension, g.tag) for g in arrays.groups} >= {
        (w.DIMENSION[code], tag) for code, tags, _ in make().blocks for tag in tags
    }


@each_format
@pytest.mark.parametrize("byte_order", "<>")
def test_overlapping_and_empty_groups(read, layout, byte_order):
    arrays = read(w.gmsh_bytes(w.square(), layout, byte_order=byte_order))
    assert arrays.cells.tolist() == [[0, 1, 4], [0, 3, 4], [1, 2, 4], [2, 3, 4]]
    assert arrays.notes == ()
    assert groups(arrays) == {
        (0, 1, None): [[0]],
        (1, 1, "entrée d'air"): [[0, 1]],
        (1, 2, None): [[0, 1], [1, 2]],
        (1, 9, "unused"): [],
        (2, 1, "domain"): arrays.cells.tolist(),
        (2, 5, None): [[0, 1, 4], [1, 2, 4]],
    }


@pytest.mark.parametrize("source", ["2.2 text", "4.1 text", "xdmf"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: unicodedata.normalize("NFD", text).encode(),
        lambda text: ("\n" + text.replace("\n", " \n").rstrip()).encode(),
    ],
    ids=["crlf", "bom", "utf-16", "utf-16-unmarked", "cp1252", "decomposed", "white-space"],
)
def test_ways_of_saving_text(read, source, save):
    text = INLINE if source == "xdmf" else w.gmsh_bytes(w.square(), source).decode()
    assert content(read(save(text), "Über maß.MSH")) == content(read(text))


@each_format
def test_numbering_orientation_and_unused_nodes_do_not_matter(read, layout):
    clean = w.square()
    nodes = {1000 * n: point for n, point in reversed(clean.nodes.items())} | {7: (9, 9, 9), 8: (8, 8, 0)}
    blocks = [
        (code, tags, [[1000 * n for n in row[::-1]] for row in rows]) for code, tags, rows in clean.blocks
    ]
    blocks += [(w.LINE, [2], [[7, 8]]), (w.POINT, [3], [[7]]), (w.LINE, [], [[3000, 4000]])]
    messy = w.gmsh_bytes(w.Sample(nodes, blocks[::-1], clean.names), layout, encoding="cp1252")
    assert content(read(messy)) == content(read(clean))


@each_format
def test_no_groups(read, layout):
    blocks = [(code, [], rows) for code, _, rows in w.square().blocks]
    arrays = read(w.gmsh_bytes(w.Sample(w.square().nodes, blocks), layout))
    assert (len(arrays.cells), arrays.groups) == (4, ())


def test_sign_of_a_physical_tag_is_an_orientation(read):
    sample = w.square()
    sample.blocks[2] = (w.LINE, [-2], [[2, 3]])
    assert content(read(sample)) == content(read(w.square()))


@pytest.mark.parametrize(
    ("transform", "area"),
    [
        (lambda x, y, z: (1e3 * x, 1e3 * y, z), 1e6),
        (lambda x, y, z: (1e-9 * x, 1e-9 * y, z), 1e-18),
        (lambda x, y, z: (x, 1e-7 * y, z), 1e-7),
        (lambda x, y, z: (x + 1e9, y - 1e9, 400 + 1e-13 * x), 1),
        (lambda x, y, z: (x, 2, y), 1),
        (lambda x, y, z: (-1, x, y), 1),
    ],
)
@pytest.mark.parametrize("make", [w.square, w.quadrilaterals])
def test_units_offsets_and_planes(read, make, transform, area):
    assert volume(read(moved(make(), transform))) == pytest.approx(area, rel=1e-9, abs=0)


def test_higher_order_cells_give_their_vertices_and_one_note(read):
    nodes = w.numbered([(0, 0), (1, 0), (0, 1), (0.5, -0.1), (0.5, 0.5), (0, 0.5)])
    arrays = read(w.Sample(nodes, [(w.TRIANGLE6, [1], [[1, 2, 3, 4, 5, 6]])]))
    assert (len(arrays.points), volume(arrays)) == (3, 0.5)
    assert ["higher-order" in note for note in arrays.notes] == [True]


def test_doubtful_meshes_get_a_note(read):
    sample = w.square()
    sample.blocks.append((w.LINE, [2], [[1, 3]]))
    arrays = read(sample)
    assert groups(arrays) == groups(read(w.square()))
    assert "not part of any cell" in arrays.notes[0]
    cut = w.Sample(w.numbered([(0,), (1,), (1,), (2,)]), [(w.LINE, [1], [[1, 2], [3, 4]])])
    assert "same place" in read(cut).notes[0]
    assert "Physical Surface" in read(w.gmsh_bytes(w.interval(), "2.2 text")).notes[0]


def test_save_all_in_format_2_gets_a_note(read):
    sample = w.square()
    sample.blocks = [(code, [], rows) for code, _, rows in sample.blocks]
    assert "Mesh.SaveAll" in read(w.gmsh_bytes(sample, "2.2 text")).notes[0]


def test_row_keys_do_not_overflow():
    rows = np.random.default_rng(0).integers(0, 3, (200, 8)) * 10**6
    np.testing.assert_array_equal(np.argsort(row_keys(rows), kind="stable"), np.lexsort(rows.T[::-1]))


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


def test_paths_that_are_no_readable_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "folder").mkdir()
    (tmp_path / "loop").symlink_to("loop")
    causes = {
        "absent": "not exist",
        "folder": "directory",
        "pipe": "regular",
        "loop": "unreadable",
        "\0": "name",
    }
    for name, cause in causes.items():
        with refused(cause, name):
            read_mesh(tmp_path / name)
    with pytest.raises(InputError, match="path"):
        read_mesh(3)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "empty"),
        ("solid part\nendsolid\n", "neither"),
        ("$NOD\n0\n$ENDNOD\n", "format 1.0"),
        ("$MeshFormat\n4 0 8\n$EndMeshFormat\n", "format 4.0"),
        ("Point(1) = {0, 0, 0};\n", "geometry"),
        ("version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\x89HDF\r\n\x1a\n", r"\.xdmf"),
        (INLINE[:300], "truncated"),
        (INLINE.replace('"4 2"', '"4000000000000 2"'), "announces"),
        (INLINE.replace("0 2 3<", "0 2 -1<"), "node -1"),
        (INLINE.replace("Mixed", "2DSMesh"), "not supported"),
        (w.gmsh_bytes(w.square(), "2.2 text").replace(b"$Nodes\n5", b"$Nodes\n5000000000000"), "announces"),
        (w.gmsh_bytes(w.square(), "2.2 binary").replace(b"$Nodes\n5", b"$Nodes\n5000000000000"), "announces"),
        (w.gmsh_bytes(w.square()).replace(b"$Elements\n5", b"$Elements\n5000000000000"), "announces"),
        (w.gmsh_bytes(w.square()).replace(b"0.5", b"0,5"), "decimal point"),
    ],
    ids=lambda value: value if len(value) < 16 else "file",
)
def test_foreign_and_damaged_files(read, data, cause):
    with refused(cause):
        read(data)


@each_format
def test_every_truncation_is_refused(read, layout):
    data = w.gmsh_bytes(w.quadrilaterals(), layout)
    for length in range(0, len(data) - 1, 3):
        with refused(""):
            read(data[:length])


def planar(points, *blocks):
    return w.Sample(w.numbered(points), [(code, [1], rows) for code, rows in blocks])


CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]


@pytest.mark.parametrize("layout", ["2.2 text", "4.1 binary"])
@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        (planar(CORNERS), "full dimension"),
        (planar(CORNERS[:3], (w.LINE, [[1, 2], [2, 3]])), "full dimension.*Physical Surface"),
        (planar(CORNERS, (w.LINE, [[1, 2]])), "full dimension.*Physical Surface"),
        (moved(w.square(), lambda x, y, z: (x, y, x)), "full dimension.*Physical Volume"),
        (w.cube((w.QUAD, [1], [[1, 2, 4, 3]])), "full dimension.*Physical Volume"),
        (planar([*CORNERS, (2, 0)], (w.QUAD, [[1, 2, 3, 4]]), (w.TRIANGLE, [[2, 5, 3]])), "mixed"),
        (w.cube((w.PRISM, [1], [[1, 2, 3, 5, 6, 7]])), "prisms"),
        (w.cube((w.PYRAMID, [1], [[1, 2, 4, 3, 5]])), "pyramids"),
        (planar([(0, 0), (1, 0), (0, np.nan)], (w.TRIANGLE, [[1, 2, 3]])), "node 3.*not finite"),
        (planar(CORNERS, (w.TRIANGLE, [[1, 2, 9]])), "node 9.*missing"),
        (planar([(0, 0), (0.1, 0.3), (0.3, 0.9)], (w.TRIANGLE, [[1, 2, 3]])), "degenerate"),
        (planar(CORNERS, (w.QUAD, [[1, 2, 3, 3]])), "degenerate"),
        (planar(CORNERS, (w.QUAD, [[1, 2, 4, 3]])), "tangled"),
        (w.cube((w.HEXA, [1], [[1, 2, 3, 4, 5, 6, 7, 8]])), "tangled"),
        (planar(CORNERS, (w.TRIANGLE, [[1, 2, 3], [2, 1, 4]])), "tangled"),
        (w.cube((w.TETRA, [1], [[1, 2, 3, 5], [2, 1, 3, 6]])), "tangled"),
        (planar([(0,), (2,), (1,)], (w.LINE, [[1, 2], [2, 3]])), "tangled"),
        (planar([*CORNERS, (0, -1)], (w.TRIANGLE, [[1, 2, 3], [1, 2, 4], [1, 2, 5]])), "more than two"),
    ],
)
def test_unsound_meshes(read, sample, cause, layout):
    with refused(cause):
        read(w.gmsh_bytes(sample, layout))


@pytest.mark.parametrize(("make", "dimension", "word"), [(w.interval, 2, "Surface"), (w.square, 3, "Volume")])
def test_model_whose_cells_were_not_tagged(read, make, dimension, word):
    with refused(f"add a Physical {word},"):
        read(w.gmsh_bytes(make(), model_dimension=dimension))


def mutated(data, generator):
    pieces = [
        b"",
        b"0",
        b"-1",
        b"7",
        b" ",
        b"\n",
        b"nan",
        b"1e999",
        b"9" * 20,
        b"\xff" * 8,
        b"\0",
        b'"',
        b"$",
    ]
    for _ in range(generator.randint(1, 2)):
        start = generator.randrange(len(data))
        piece = generator.choice([*pieces, generator.randbytes(1), data[start // 2 : start]])
        data = data[:start] + piece + data[start + generator.choice([0, 1, len(piece)]) :]
    return data


@pytest.mark.parametrize("source", [*w.FORMATS, "xdmf"])
def test_mutated_files_are_read_or_refused(read, capfd, source):
    generator, outcomes = random.Random(source), set()
    for _ in range(300):
        sample = generator.choice([w.square, w.tetrahedra, w.hexahedron])()
        data = INLINE.encode() if source == "xdmf" else w.gmsh_bytes(sample, source)
        try:
            outcomes.add(bool(np.isfinite(read(mutated(data, generator)).points).all()))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
    assert capfd.readouterr() == ("", "")
