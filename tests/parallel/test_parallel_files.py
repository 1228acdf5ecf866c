"""The files of a large distributed run, which all ranks of a group write and read."""

import resource
import signal

import numpy as np
import pytest
from in_groups import WORLD, distance, shareable

import fem_robust as fr
from fem_robust.parallel import blocks

GROUP = {"ranks_per_solve": WORLD.size, "progress": False}


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(blocks, "MAX_GATHERED_ENTRIES", 0)
    return WORLD.bcast(tmp_path / "at 12:30")


def on_root(action):
    WORLD.barrier()
    return WORLD.bcast(None if WORLD.rank else action())


def bounded():
    return shareable("source", bounds=(None, 20))


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize(
    "name",
    [
        "stokes",
        "heat with boundary control",
        "wells and sensors",
        pytest.param("free boundary", marks=pytest.mark.thorough),
    ],
)
def test_a_group_writes_the_bytes_that_one_rank_writes(name, folder):
    result = fr.minimize(shareable(name), initial=0.02, max_cycles=0, out=folder / "group", **GROUP)
    if WORLD.rank == 0:
        fr.load(folder / "group").save(folder / "alone")
        result.save(folder / "again")
    WORLD.barrier()
    files = [path.relative_to(folder / "alone") for path in (folder / "alone").rglob("*.*") if path.is_file()]
    assert any((folder / "group" / "arrays").iterdir())
    assert len(files) >= 5
    for file in files:
        written = [(folder / run / file).read_bytes() for run in ("alone", "again", "group")]
        assert file.name == "functions.npz" or written[0] == written[1] == written[2], file


@pytest.mark.parallel(2)
def test_arrays_are_written_once_and_resume_in_any_group(folder):
    def arrays():
        return on_root(lambda: {path.name: path.stat().st_mtime_ns for path in folder.glob("arrays/*")})

    fr.minimize(bounded(), max_cycles=1, out=folder, **GROUP)
    first = arrays()
    fr.minimize(bounded(), gap=1e-9, max_cycles=3, out=folder, resume=True, **GROUP)
    second = arrays()
    kept = first.keys() & second.keys()
    assert 0 < len(kept) < len(first)
    assert all(first[name] == second[name] for name in kept)
    with pytest.raises(fr.InputError, match="the upper bound differs"):
        fr.minimize(shareable("source", bounds=(None, 21)), out=folder, resume=True, **GROUP)
    resumed = fr.minimize(bounded(), gap=0.01, out=folder, resume=True, progress=False)
    assert not arrays()
    assert distance(resumed.control, fr.minimize(bounded(), gap=0.01, progress=False).control) < 0.1


@pytest.mark.parallel(2)
@pytest.mark.parametrize("fault", ["is missing", "cannot be read", "has a wrong checksum"])
def test_a_damaged_part_is_named(fault, folder):
    fr.minimize(bounded(), max_cycles=1, out=folder, **GROUP)
    control = fr.load(folder).control.x.array
    (part,) = (path for path in folder.glob("arrays/*") if np.array_equal(np.load(path), control))
    whole = part.read_bytes()
    damaged = whole[:-8] + (bytes(7) + b"\1" if "checksum" in fault else b"")
    on_root(lambda: part.unlink() if "missing" in fault else part.write_bytes(damaged))
    for use in fr.load, lambda out: fr.minimize(bounded(), out=out, resume=True, **GROUP):
        with pytest.raises(fr.InputError, match=f"{part.name} {fault}"):
            use(folder)
    on_root(lambda: part.write_bytes(whole))
    assert fr.minimize(bounded(), gap=0.1, out=folder, resume=True, **GROUP).converged


@pytest.mark.parallel(2)
def test_a_write_that_fails_on_one_rank_leaves_the_last_checkpoint(folder):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)

    def fill_the_disk(cycle):
        if WORLD.rank:
            resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))

    try:
        with pytest.raises(OSError, match=r"^Cannot write \S.*npy: .* Earlier files are intact\.$"):
            fr.minimize(bounded(), out=folder, callback=fill_the_disk, **GROUP)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert len(fr.load(folder).cycles) == 1
    assert fr.minimize(bounded(), gap=0.1, out=folder, resume=True, **GROUP).converged
