"""Files as VTK's writer, and so ParaView, saves them."""

import pytest
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import fem_robust as fr
from fem_robust.fem.modeling.hierarchy import level_meshes


@pytest.mark.parametrize(("compressed", "encoded"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_appended_data_are_read(compressed, encoded, tmp_path):
    grid, split, writer = vtkImageData(), vtkDataSetTriangleFilter(), vtkXMLUnstructuredGridWriter()
    grid.SetDimensions(3, 3, 3)
    split.SetInputData(grid)
    writer.SetInputConnection(split.GetOutputPort())
    writer.SetDataModeToAppended()
    writer.SetCompressorType(compressed)
    writer.SetEncodeAppendedData(encoded)
    writer.SetFileName(str(tmp_path / "cube.vtu"))
    writer.Write()
    mesh = level_meshes(fr.MeshHierarchy.read(tmp_path / "cube.vtu", 1))[0].mesh
    assert (mesh.topology.index_map(3).size_global, mesh.geometry.x.max()) == (40, 2)
