"""The report's page."""

import base64
import math
import os
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from plain_results import field, record, result, scattered, stopped

from fem_robust.errors import InputError
from fem_robust.report.page import write_report

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    def __init__(self, run, folder):
        super().__init__()
        self.tags, self.texts = [], []
        run.save(folder)
        self.source = write_report(folder).read_text(encoding="utf-8")
        self.feed(self.source)
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]
        self.titles = [image["alt"].split(". ")[0] for image in self.images]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    layout, values = field("triangle", lambda x: [x[1], -x[0], x[0] * x[1]])
    index = layout.parts[0]["index"]
    mixed = replace(layout, parts=[{"on_cells": False, "index": part} for part in np.hsplit(index, [2])])
    line = field("interval")
    vectors = {"control": line, "gradient": line, "input k": line}
    vectors |= {"state_mean": (mixed, values), "state_variance": (mixed, values**2)}
    return Page(result(vectors), tmp_path_factory.mktemp("report"))


def test_page_has_every_figure_and_fact(page):
    assert page.titles == [
        *("Control", "Gradient", "Mean of the state, part 0", "Mean of the state, part 1"),
        *("Variance of the state, part 0, summed over components", "Variance of the state, part 1"),
        *("A sample of k", "Gradient norm by cycle", "Cost by cycle", "Work by level", "Samples by level"),
    ]
    facts = {"Converged", "0.4321", "± 0.011 standard error", "0.0007", "0.0025", "0.765", "0.0679 (13.6%)"}
    assert facts <= set(page.texts)


def test_a_run_that_stopped_on_the_gap_shows_that_in_place_of_a_tolerance(tmp_path):
    settings, cycles = {"tol": 1e-3, "gap": 1e-3}, [record(1) | {"gap": 0.25}]
    run = result({"control": scattered(2)}, gap=4e-4, cost_bias=0.017, settings=settings, cycles=cycles)
    texts = set(Page(run, tmp_path).texts)
    assert {"0.04%", "Cost bias", "0.017", "2.5e-01"} <= texts
    assert not {"Tolerance", "Bias"} & texts


def test_page_refers_to_nothing_outside(page):
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe", "object", "a"}
    assert not any(word in page.source for word in ("url(", "@import", "://", "href="))
    for image in page.images:
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


def test_users_text_stays_text(tmp_path):
    text = '"><blink x="1">$\\nonsense{$ &amp; 温度'
    vectors = {"control": scattered(20), f"input {text}": field("interval")}
    run = stopped(vectors, notes=[text], message=text, problem={text: text}, versions={text: text})
    page = Page(run, tmp_path / text)
    assert "blink" not in {tag for tag, _ in page.tags}
    assert page.texts.count(text) == 7
    assert page.titles == ["Control", f"A sample of {text}"]


@pytest.mark.parametrize("cycles", [[], [record(1) | {"gradient_norm": 0.0, "rmse": math.nan}]])
def test_stopped_run(tmp_path, cycles):
    page = Page(stopped({"control": scattered(30)}, cycles=cycles), tmp_path)
    assert {"Not converged", "Stopped by SIGINT.", "not estimated"} <= set(page.texts)
    assert not any("nan" in text.split() for text in page.texts)
    assert len(page.images) == 1 + 2 * len(cycles)


def test_users_matplotlib_settings_are_ignored_and_kept(tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "text.latex.preamble": r"\nonsense"}):
        assert Page(stopped({"control": scattered(30)}), tmp_path).titles == ["Control"]
        assert matplotlib.rcParams["text.usetex"]


def test_needs_neither_dolfinx_nor_pyplot(tmp_path):
    stopped({"control": field("triangle")}).save(tmp_path)
    code = (
        "import sys; sys.modules.update({'dolfinx': None, 'matplotlib.pyplot': None, 'mpi4py': None});"
        "from fem_robust.report.page import write_report; write_report(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)


def test_bad_folders_are_named(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read the result .*absent"):
        write_report(tmp_path / "absent")
    stopped({"control": scattered(1)}).save(tmp_path)
    (tmp_path / "report.html").mkdir()  # Unlike a permission, this also stops the superuser.
    with pytest.raises(InputError, match=r"Cannot write .*report\.html"):
        write_report(tmp_path)
    assert not any(name.startswith(".partial") for name in os.listdir(tmp_path))
