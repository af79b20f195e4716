"""The page on formats says what the code does."""

import re
from pathlib import Path

import pytest

from cmdp_lp import limits
from cmdp_lp.formats.networks import options
from cmdp_lp.formats.networks.network import read_network
from cmdp_lp.formats.policies.policy import read_policy
from cmdp_lp.formats.studies import constraints
from cmdp_lp.formats.studies.study import read_study

PAGE = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")


def test_the_examples_can_be_read(write):
    links, study, plant, table, document = re.findall(r"(?s)```(?:csv|toml|json)\n(.*?)```", PAGE)
    assert read_study(write(study[: study.index("[plant]")] + plant, "ratio.toml")).plant.delay == 0.75
    assert read_network(write(links)).pdr.tolist() == [0.85, 0.7]
    assert len(read_study(write(study)).periods) == 45
    assert read_policy(write(table)).rules[0] == read_policy(write(document)).rules[0]


@pytest.mark.parametrize("name", [*options.NAMES, *constraints.KINDS])
def test_each_option_and_kind_is_listed(name):
    assert f"`{name}`" in PAGE


def test_each_limit_is_stated():
    for limit in vars(limits).values():
        if isinstance(limit, limits.Ceiling):
            assert f"| {limit.most:,} |" in PAGE or f"| {limit.most >> 20} MiB |" in PAGE, limit.unit
