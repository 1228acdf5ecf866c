"""Writes a result's vectors for other programs: `control.npz` for NumPy, and the files for ParaView.

A function that takes a `group` is collective in it.
"""

from __future__ import annotations

import functools
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from fem_robust.arrays import Array
from fem_robust.meshing.layout import Layout, Motion, Picture
from fem_robust.meshing.mesh_arrays import EntitySet
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.protocol.readout import DEFORMATION
from fem_robust.storage import paraview
from fem_robust.storage.atomic_files import atomic
from fem_robust.storage.gmsh_file import write_gmsh

# Several controls or states by name, each with its layout. A single control or the main state is named "".
Parts = Mapping[str, tuple[Layout, Array]]
_LONGEST_NAME = 50


def _safe_names(names: Iterable[str]) -> dict[str, str]:
    """Map the user's names to ones that are safe in a path and in XML, and differ by more than case."""
    safe: dict[str, str] = {}
    for name in names:
        candidate = re.sub(r"\W", "_", name)[:_LONGEST_NAME]
        while candidate.casefold() in map(str.casefold, safe.values()):
            candidate += "_"
        safe[name] = candidate
    return safe


def write_arrays(path: Path, controls: Parts) -> None:
    """Write the values of each control with its points, and for a schedule its times."""
    arrays = {}
    for name, key in _safe_names(controls).items():
        layout, values = controls[name]
        prefix = f"{key}." if name else ""
        arrays[key if name else "values"] = values.reshape([*values.shape[:-1], *_shape(layout, values)])
        if layout.shape is None:  # Only a constant has a `shape`, and it has no points.
            arrays[f"{prefix}points"] = layout.nodes
        if layout.duration is not None:
            arrays[f"{prefix}times"] = layout.times(len(values))
    # `np.savez` would take a control called "file" for its own argument.
    with atomic(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


def _shape(layout: Layout, values: Array) -> list[int]:
    if layout.shape is not None:
        return layout.shape
    nodes, size = len(layout.nodes), values.shape[-1]
    return [nodes] if size == nodes else [nodes, size // nodes]


def write_controls(folder: Path, controls: Parts, gradients: Parts, group: RankGroup) -> None:
    """Write each control, and its gradient if there is one, for ParaView."""
    for name, key in _safe_names(controls).items():
        layout, values = controls[name]
        stem = f"control-{key}" if name else "control"
        vectors = {key if name else "control": values}
        if name in gradients:
            vectors[f"{key}_gradient" if name else "gradient"] = gradients[name][1]
        if layout.duration is None:  # The control is not a schedule.
            paraview.write(folder / f"{stem}.vtu", _pictures(layout, vectors), group)
        elif layout.cell_type == "number":  # Its entries have no coordinates.
            times = layout.times(len(values))
            ends = {"piece.start": times[:-1], "piece.end": times[1:]}
            group.on_root(
                functools.partial(paraview.write_table, folder / f"{stem}.curves.csv", ends | vectors)
            )
        else:
            pieces = ({title: rows[k] for title, rows in vectors.items()} for k in range(len(values)))
            frames = (_pictures(layout, piece) for piece in pieces)
            paraview.write_series(folder / f"{stem}.pvd", layout.times(len(values))[:-1], frames, group)


def write_states(path: Path, statistics: Mapping[str, Parts], group: RankGroup) -> None:
    """Write the `statistics`, by suffix, of the state and of each of the model's stages."""
    if not (means := statistics["mean"]):
        path.unlink(missing_ok=True)
        return
    keys = _safe_names(["state", *(name for name in means if name not in ("", "state"))])
    keys |= {"": "state", "state": "stage_state"}
    fields = {
        f"{keys[name]}_{suffix}": parts[name]
        for name in means
        for suffix, parts in statistics.items()
        if name in parts
    }
    _write_fields(path, fields, means[""][0], None, group)


def write_outputs(
    folder: Path, statistics: Mapping[str, Parts], times: Array | None, group: RankGroup
) -> None:
    """Write the `statistics` of the outputs, by suffix: fields for ParaView, and numbers as a table."""
    keys = _safe_names(statistics["mean"])
    named = {f"{keys[name]}.{suffix}": parts[name] for name in keys for suffix, parts in statistics.items()}
    numbers = {name: values for name, (layout, values) in named.items() if layout.cell_type == "number"}
    fields = {name: part for name, part in named.items() if name not in numbers}
    for name in () if group.rank else ("outputs.csv", "outputs.vtu", "outputs.pvd"):
        (folder / name).unlink(missing_ok=True)
    if numbers and not group.rank:
        paraview.write_table(folder / "outputs.csv", ({} if times is None else {"time": times}) | numbers)
    if fields:
        _write_fields(folder / "outputs.vtu", fields, next(iter(fields.values()))[0], times, group)


def on_moved_mesh(fields: Parts) -> Parts:
    """The fields of a realization, on the mesh that its deformation moves if it has one."""
    if DEFORMATION not in fields:
        return fields
    motion = Motion(*fields[DEFORMATION])
    return {name: (motion(layout), values) for name, (layout, values) in fields.items()}


def write_realization(path: Path, fields: Parts, group: RankGroup = SERIAL) -> None:
    """Write the fields of one realization for ParaView. Those of "state" set the mesh and the times."""
    fields = on_moved_mesh(fields)
    mesh, states = fields["state"]
    keys = _safe_names(["state", *(name for name in fields if name != "state")])
    times = None if mesh.duration is None else mesh.times(len(states) - 1)
    _write_fields(path, {keys[name]: part for name, part in fields.items()}, mesh, times, group)


def write_motion(folder: Path, start: Layout, displacement: Array, sets: Sequence[EntitySet]) -> None:
    """Write the mesh before and after its motion for ParaView, and the moved one with its `sets` for Gmsh."""
    moved = Motion(start, displacement)(start)
    for stem, layout in (("mesh-start", start), ("mesh", moved)):
        paraview.write(folder / f"{stem}.vtu", layout.pictures("displacement", displacement), start.group)
    write_gmsh(folder / "mesh.msh", moved, sets)


def write_failures(folder: Path, failures: Mapping[str, Parts], group: RankGroup) -> None:
    """Write the state, which is named "", and the other fields of each constraint's most likely failure."""
    for name, key in _safe_names(failures).items():
        fields = {field or "state": part for field, part in sorted(failures[name].items(), reverse=True)}
        if "" in failures[name]:
            write_realization(folder / f"failure-{key}.vtu", fields, group)


def write_samples(path: Path, columns: Mapping[str, Mapping[str, Array]]) -> None:
    """Write a line for each sample. `columns[prefix][name]` has a row for each."""
    named = {
        f"{prefix}.{key}": group[name]
        for prefix, group in columns.items()
        for name, key in _safe_names(group).items()
    }
    paraview.write_table(path, named)


def _write_fields(path: Path, fields: Parts, mesh: Layout, times: Array | None, group: RankGroup) -> None:
    """Write a `.vtu` file, or with `times` a `.pvd` series, which repeats the fields without a history."""

    def frame(index: int) -> list[Picture]:
        vectors = {
            name: (layout, rows if layout.duration is None else rows[index])
            for name, (layout, rows) in fields.items()
        }
        return [
            _on_mesh(mesh, p)
            for name, (layout, vector) in vectors.items()
            for p in layout.pictures(name, vector)
        ]

    if times is None:
        paraview.write(path, frame(0), group)
    else:
        paraview.write_series(path.with_suffix(".pvd"), times, map(frame, range(len(times))), group)


def _on_mesh(mesh: Layout, picture: Picture) -> Picture:
    """The field `picture` on `mesh`. A stage whose unknowns are a few numbers becomes a constant field."""
    if picture.layout.cell_type == mesh.cell_type:
        return picture
    values = np.tile(picture.values.ravel(), (len(mesh.cells), 1))
    return Picture(picture.name, mesh, values, on_cells=True)


def _pictures(layout: Layout, vectors: Mapping[str, Array]) -> list[Picture]:
    return [picture for title, vector in vectors.items() for picture in layout.pictures(title, vector)]
