"""The commands and snippets of the README and the manual work as written. The tutorial has its own test."""

import pkgutil
import re
import subprocess
from pathlib import Path

import pytest
from commands import ENVIRONMENT

import fem_robust as fr

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    ("page", "folder"), [("README.md", "run"), ("docs/adapters.md", "rod"), ("docs/cluster.md", "run")]
)
def test_a_page_leads_to_a_converged_run(page, folder, tmp_path):
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```$", (ROOT / page).read_text("utf-8"), re.M | re.S):
        if language == "python":
            (tmp_path / text.split()[1]).write_text(text, "utf-8")
        elif language in ("sh", "bash") and not text.startswith(("make", "conda")):
            variables = ENVIRONMENT | {"SLURM_NTASKS": "2"}
            subprocess.run(["bash", "-ec", text], cwd=tmp_path, env=variables, check=True, timeout=300)
    assert fr.load(tmp_path / folder).converged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_every_public_name_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in fr.__all__ if not re.search(rf"`(fr\.)?{name}\b", manual)] == []


def test_each_line_of_the_algorithm_names_a_function():
    page = (ROOT / "docs" / "method.md").read_text("utf-8")
    names = re.findall(r"   ([\w.]+)$", page[page.index("ROUNDS") : page.index("**The gap**")], re.MULTILINE)
    assert len(names) > 20
    assert all(callable(pkgutil.resolve_name(f"fem_robust.optimization.{name}")) for name in names)


def test_the_page_on_testing_passes_on_two_ranks_and_a_failure_on_one_ends_both(tmp_path):
    blocks = dict(
        re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "testing.md").read_text("utf-8"), re.DOTALL)
    )
    lopsided = (
        "def test_one():\n    assert MPI.COMM_WORLD.rank\ndef test_all():\n    MPI.COMM_WORLD.barrier()\n"
    )
    (tmp_path / "test_rod.py").write_text(blocks["python"] + lopsided)
    (tmp_path / "conftest.py").write_text(blocks["py"])
    options = {"cwd": tmp_path, "env": ENVIRONMENT, "stdin": subprocess.DEVNULL, "timeout": 150}
    launch = subprocess.run(blocks["sh"].split(), capture_output=True, text=True, **options)
    assert "1 failed, 3 passed" in launch.stdout
