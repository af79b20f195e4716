"""The page and the figures of several loops, read back and compared with the design."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

import cmdp_lp
import lqg
from cmdp_lp import MultiStudy, report
from cmdp_lp.scheduling.base.schedule import Cell, Schedule
from tests.report.reading import figure_texts, prose

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
NAMES = "<script>alert(1)</script>", "_$\\nope$\x1b"


def together(pole, **terms):
    network = cmdp_lp.Network.from_links([("a", "<b>", 0.8), ("<b>", "z", 0.7), ("a", "z", 0.3)])
    plant = lqg.Plant(pole, 1, 1, process_noise=1, measurement_noise=0.01)
    common = {"network": network, "sink": "z", "slot": 0.1, "plant": plant, "cost": lqg.Cost(1, 0.1)}
    loops = {
        name: cmdp_lp.Study(source=source, periods=[0.2, 0.4], rank_by="upper-bound", **common)
        for name, source in zip(NAMES, ("a", "<b>"), strict=True)
    }
    return cmdp_lp.design(MultiStudy(loops, weights={NAMES[1]: 3}, **terms), run_lp=False)


@pytest.fixture(scope="module")
def pair():
    return together(0.5, energy_per_second=6)


@pytest.fixture(scope="module")
def crowd(pair):
    """Thirty loops scattered over 333 slots. Only the drawing is at stake, so they need not deliver."""
    rng, names = np.random.default_rng(0), [f"loop {at}" for at in range(30)]
    places = sorted({(332, 3), *map(tuple, rng.integers([333, 4], size=(400, 2)).tolist())})
    return replace(
        pair,
        study=MultiStudy(dict.fromkeys(names, pair.study.loops[NAMES[0]])),
        schedule=Schedule(333, [Cell(*place, "a", "z", names[rng.integers(30)]) for place in places]),
        loops=tuple(replace(pair.loops[0], name=name) for name in names),
        alone=dict.fromkeys(names, 1.0),
    )


def cells_on(page):
    for table in re.findall(r'<table class="grid">.*?</table>', page, re.S):
        slots = re.findall(r'"col">(\d+)', table)
        for offset, row in re.findall(r">offset (\d+)</th>(.*?)</tr>", table, re.S):
            for slot, place in zip(slots, re.findall(r"<td.*?</td>", row, re.S), strict=True):
                for link in re.findall(r"<div>.*?</div>", place):
                    src, _, dst = prose(link).split()[:3]
                    yield int(slot), int(offset), src, dst, int(re.search(r"<b>(\d+)", place)[1])


def test_the_page_has_the_figures_of_the_design_and_names_stay_text(pair):
    page = report.html(pair)
    text = prose(page)
    assert re.findall(r'<section id="(\w+)"', page) == ["loops", "schedule", "load", "sharing", "inputs"]
    cost, bound, gap = map(float, re.search(r"second (\S+) .*? bound (\S+) a gap of (\S+)%", text).groups())
    assert pair.cost <= cost <= pair.cost * 1.001
    assert pair.lower_bound * 0.999 <= bound <= pair.lower_bound
    assert 1 <= gap / (100 * pair.gap / pair.cost) <= 1.1
    assert ("proven optimal" in text) == pair.optimal
    assert f"numpy {np.__version__}" in text
    assert pair.prices["budget"] > 0
    assert f"budget {pair.prices['budget']:.4g}" in text
    for loop in pair.loops:
        share = 100 * (loop.cost / pair.alone[loop.name] - 1)
        assert f"+{share if share >= 1 else round(share, 2):.3g}%" in text
    assert not re.search("<script|\x1b|<bdi><b>", page)
    assert {f"1: {NAMES[0][:5]}…{NAMES[0][-12:]}", "2: _$\\nope$\\x1b"} <= set(figure_texts(page)["Schedule"])


@pytest.mark.parametrize("which", ["pair", "crowd"])
def test_the_grid_has_every_cell_in_its_place(which, request):
    design = request.getfixturevalue(which)
    numbers = {loop.name: at + 1 for at, loop in enumerate(design.loops)}
    cells = [(*cell[:4], numbers[cell.loop]) for cell in design.schedule.cells]
    assert sorted(cells_on(report.html(design))) == sorted(cells)


def test_a_long_slotframe_wraps_and_numbers_every_block(crowd, ax):
    report.plot_schedule(crowd, ax)
    numbers = {text.get_position(): text.get_text() for text in ax.texts}
    offsets = dict(zip(ax.get_yticks(), (int(one.get_text()) for one in ax.get_yticklabels()), strict=True))
    drawn = {}
    for path in ax.collections[0].get_paths():
        (left, top), (right, _) = path.get_extents().get_points() + 0.5 * np.array([[1], [-1]])
        if number := numbers.get(((left + right) / 2, top)):
            first = int(numbers[0, top - offsets[top] - 1])
            drawn |= {(first + x, offsets[top]): int(number) for x in range(int(left), int(right) + 1)}
    assert drawn == {cell[:2]: int(cell.loop.split()[1]) + 1 for cell in crowd.schedule.cells}


def test_the_bars_add_up_to_the_cost_the_energy_and_the_load(pair, ax):
    def lengths(plot):
        ax.clear()
        return [bar.get_width() for bar in plot(pair, ax).patches]

    assert sum(lengths(report.plot_sharing)) == pytest.approx(pair.cost)
    assert sum(lengths(report.plot_energy)) == pytest.approx(6)
    busy = [{cell.slot for cell in pair.schedule.cells if node in cell[2:4]} for node in ("a", "<b>", "z")]
    assert lengths(report.plot_load) == sorted(
        (len(one) / pair.slotframe for one in busy if one), reverse=True
    )


@pytest.mark.parametrize(("pole", "rate"), [(0.5, 0), (9, None)])
def test_a_design_that_is_not_stable_says_why(pole, rate):
    design = together(pole, energy_per_second=rate)
    text = prose(report.html(design))
    assert design.cost == math.inf
    assert "not one to deploy" in text
    assert "is unstable, at a reliability of" in text
    assert design.warnings[0] in text
    assert not re.search(r"\b(nan|inf)\b|every loop is stable", text)


def test_a_design_of_one_loop_has_no_schedule_to_draw(pendulum):
    with pytest.raises(cmdp_lp.InputError, match="design"):
        report.plot_schedule(pendulum)
