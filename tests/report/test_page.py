import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import dataclass

import matplotlib
import numpy as np
import pytest
from scipy.spatial import KDTree

import cmdp_lp
import lqg
from cmdp_lp import report
from tests.report.reading import figure_texts, prose

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
SECTIONS = ["search", "response", "network", "tables", "energy", "frontier", "gain", "margins", "inputs"]

# The page allows no script, so a second page measures it in a frame.
PROBE = """<!doctype html><meta charset="utf-8"><pre id="found"></pre>
<iframe src="report.html" width="1280" height="800" onload="
  const page = this.contentDocument, all = query => [...page.querySelectorAll(query)];
  const clipped = text => {
    const box = text.getBoundingClientRect(), frame = text.closest('svg').getBoundingClientRect();
    return box.left < frame.left - 2 || box.right > frame.right + 2 || box.bottom > frame.bottom + 2;
  };
  found.textContent = JSON.stringify({
    heading: page.querySelector('h1').textContent,
    source: page.querySelector('header bdi').textContent,
    foreign: all('script, img, link, iframe').length,
    loaded: this.contentWindow.performance.getEntriesByType('resource').length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    heights: all('svg').map(svg => svg.getBoundingClientRect().height),
    clipped: all('svg text').filter(clipped).map(text => text.textContent),
    deadLinks: all('nav a').filter(link => !page.querySelector(link.hash)).length,
  })"></iframe>"""


@pytest.fixture(scope="module")
def odd_page(odd_names):
    return report.html(odd_names)


def test_the_page_leads_with_the_answer_and_is_fair_to_etx(pendulum):
    page = report.html(pendulum)
    text = prose(page)
    assert text.index("Sample every 70 ms, and actuate 40 ms later") < text.index("Certificate") < 1000
    assert re.findall(r'<section id="(\w+)"', page) == SECTIONS
    for phrase in ["84.72%", "breaks budget by 0.264", "% higher", "Thinned to a random 92.3%", "% lower"]:
        assert phrase in text
    assert f"numpy {np.__version__}" in text
    assert "leave out the study's constraints" not in text


def test_a_constrained_design_says_what_the_frontier_leaves_out(reactor):
    text = prose(report.html(reactor))
    assert "leave out the study's constraints" in text
    assert "breaks lifetime[tank] by" in text
    assert "Thinned" not in text


def test_no_winner_gets_the_reason_whatever_the_settings(hopeless):
    page = report.html(hopeless)
    assert hopeless.warnings[0] in prose(page)
    assert re.findall(r'<section id="(\w+)"', page) == ["search", "network", "inputs"]
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert report.html(hopeless) == page


def test_names_stay_text(odd_page):
    assert not re.search("<script|<img|[\x1b\u202e]", odd_page)
    assert '"><img src=x>\\x1b\\u202e$\\nope$' in prose(odd_page)
    figures = figure_texts(odd_page)
    for title in ("Network", "Next hop by node and slot"):
        assert {"$x^2$", "_under", "控制器"} <= set(figures[title])
    assert any(re.fullmatch("00-12…[-0-9a-f]*-ff", text) for text in figures["Energy by node"])


def test_the_page_refers_only_to_itself(odd_page):
    ids = re.findall(r' id="([^"]*)"', odd_page)
    assert len(ids) == len(set(ids))
    targets = re.findall(r'(?:href="|src="|url\()([^")]*)', odd_page)
    assert {one for one in targets if not one.startswith("data:")} <= {f"#{one}" for one in ids}


@dataclass(frozen=True)
class Silence(cmdp_lp.Constraint):
    def limits(self, packet):
        yield packet.energy <= 0


def test_a_silent_network_one_candidate_and_a_constraint_of_ones_own(design_of):
    plant = lqg.Plant(
        [[0, 1], [-1, -1]], [[0], [1]], [[1, 0]], process_noise=np.eye(2), measurement_noise=[[1]]
    )
    design = design_of(
        "six-hop", plant=plant, periods=[0.1], lag="period", rank_by="upper-bound", constraints=[Silence()]
    )
    page = report.html(design)
    assert "The policy uses 0 of 6 links" in prose(page)
    assert "Silence()" in prose(page)
    assert "No node sends" in figure_texts(page)["Energy by node"]


def test_a_measured_network_names_every_node_in_use(design_of, shared, ax):
    network = cmdp_lp.read_network(shared / "data" / "grenoble.k7.gz")
    design = design_of(
        "six-hop", network=network, source="38", sink="0", energy_per_second=40, periods=[0.22]
    )
    named = {text.get_text() for text in report.plot_network(design, ax).texts}
    assert named >= {end for link in design.link_use for end in link[:2]}


def test_two_thousand_nodes_make_a_small_page(design_of):
    points = np.random.default_rng(1).random((2000, 2))
    pairs = KDTree(points).query_pairs(0.05, output_type="ndarray")
    pdr = 0.98 - 300 * ((points[pairs[:, 0]] - points[pairs[:, 1]]) ** 2).sum(axis=1)
    network = cmdp_lp.Network.from_links(zip(*pairs.T.tolist(), pdr.tolist(), strict=True), two_way=True)
    source, sink = KDTree(points).query([[0.2, 0.2], [0.7, 0.7]])[1].tolist()
    design = design_of(
        "six-hop",
        network=network,
        source=source,
        sink=sink,
        energy_per_second=90,
        periods=[0.55],
        lag="period",
    )
    page = report.html(design)
    figures = figure_texts(page)
    assert len(page) < 1_500_000
    assert {str(source), str(sink)} <= set(figures["Network"])
    assert max(map(len, figures.values())) < 150
    assert any("the 20 busiest of" in text for text in figures["Next hop by node and slot"])


def test_the_page_in_a_browser(odd_names, odd_page, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("needs Chromium on PATH")
    (tmp_path / "report.html").write_text(odd_page, encoding="utf-8")
    (tmp_path / "probe.html").write_text(PROBE, encoding="utf-8")
    quiet = "gpu quic background-networking component-update sync"
    flags = ["--headless", "--no-first-run", "--allow-file-access-from-files", "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *(f"--disable-{one}" for one in quiet.split())]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    shown = subprocess.run(
        [browser, *flags, (tmp_path / "probe.html").as_uri()], capture_output=True, timeout=120, check=True
    )
    found = json.loads(html.unescape(re.search(r'"found">(.*?)</pre>', shown.stdout.decode())[1]))
    heights = found.pop("heights")
    assert len(heights) == 13
    assert min(heights) > 100
    assert found == {
        "heading": "Sample every 60 ms, and actuate 60 ms later",
        "source": odd_names.study.source,
        "foreign": 0,
        "loaded": 0,
        "overflow": 0,
        "clipped": [],
        "deadLinks": 0,
    }
