"""K7 traces."""

from contextlib import nullcontext
from datetime import date, datetime

import pytest

from cmdp_lp.errors import InputError, InputWarning
from cmdp_lp.formats.networks import trace
from cmdp_lp.formats.networks.columns import LINKS
from cmdp_lp.formats.networks.network import read_network
from cmdp_lp.formats.networks.options import Options
from cmdp_lp.formats.tables.delimited import parse_table

HEAD = '{"location": "lab", "channels": [11, 12]}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n'
# Node 0 makes two bursts on channel 11 and one on 12. Node 2 hears only the first.
BURSTS = HEAD + (
    "2020-01-01 10:00:00,0,1,11,-60,1.0,100\n"
    "2020-01-01 10:00:00,0,2,11,-80,0.75,100\n"
    "2020-01-02 10:00:00,0,1,11,-60,0.5,100\n"
    "2020-01-03 10:00:00,0,1,12.0,-60,0.75,100\n"
    "2020-01-03 10:00:00,0,1,,,0.1,\n"
    "2020-01-03 10:00:00,0,,12,,,\n"
    "2020-01-03 10:00:00,1,1,12,-20,1,100\n"
)
REPORTS = HEAD + "2020-01-01 10:00:00,0,1,,-60,1.0,30\n2020-01-01 11:00:00,0,1,,-60,0.5,10\n"


@pytest.mark.parametrize("number", range(4))
def test_reference_traces(shared, reference, number):
    case = reference["k7"]["cases"][number]
    suspicious = case["file"] == "grenoble-short.k7.gz"
    with pytest.warns(InputWarning, match="divided by 100 twice") if suspicious else nullcontext():
        network = read_network(shared / "data" / case["file"])
    assert len(network.links) == case["usable_links"]
    assert network.pdr.mean() == pytest.approx(case["mean_delivery"], rel=1e-12)
    assert network.pdr + network.loss == pytest.approx(1, abs=1e-14)
    for link, (src, dst, pdr) in zip(sorted(network.links), case["first_links"], strict=False):
        assert link == (src, dst, pytest.approx(pdr, rel=1e-12), 1)


def test_bursts_that_were_not_heard_count_as_lost(write):
    network = read_network(write(BURSTS))
    assert network.links == (("0", "1", 0.75, 1), ("0", "2", 0.25, 1))
    assert network.loss.tolist() == [0.25, 0.75]
    assert network.skipped == {"rows with no src or dst": 1, "self links": 1, "rows with no channel": 1}


def test_reports_are_weighted_only_if_every_row_has_a_count(write):
    assert read_network(write(REPORTS)).pdr.tolist() == [0.875]
    assert read_network(write(REPORTS.replace(",10\n", ",\n"))).pdr.tolist() == [0.75]


@pytest.mark.parametrize(
    ("options", "deliveries"),
    [
        ({"channels": [11]}, [0.75, 0.375]),
        ({"channels": 12}, [0.75]),
        ({"channels": "11-12"}, [0.75, 0.25]),
        ({"channels": ["11, 12"]}, [0.75, 0.25]),
        ({"since": "2020-01-02T10:00"}, [0.625]),
        ({"until": "2020-01-02 10:00"}, [1.0, 0.75]),
        ({"since": date(2020, 1, 2), "until": date(2020, 1, 3)}, [0.5]),
    ],
)
def test_channels_and_time_window(write, options, deliveries):
    assert read_network(write(BURSTS), **options).pdr.tolist() == deliveries


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (BURSTS, {"channels": [13]}, "channels are 11, 12"),
        (BURSTS, {"channels": []}, "--channels"),
        (REPORTS, {"channels": [11]}, "name no channel"),
        (BURSTS, {"since": "2021-01-01"}, "runs from 2020-01-01 10:00:00 to 2020-01-03"),
        (BURSTS, {"since": "01/02/2020"}, "--since.*not a time"),
        (BURSTS, {"until": "2020-01-02T00:00Z"}, "time zone"),
        (BURSTS, {"values": "loss"}, "does not apply to a K7 trace"),
        (BURSTS.replace("0.5", "NaN"), {}, "line 5"),
        (REPORTS[:-9], {}, "line 4.*truncated"),
        (REPORTS[:-6], {}, "line 4.*truncated"),
        (REPORTS + "Total,5,9,,,1,40\n", {}, "line 5.*remove it"),
        (HEAD, {}, "no row"),
    ],
)
def test_faults(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read_network(write(content), **options)


def test_a_truncated_archive(shared, write):
    with pytest.raises(InputError, match="truncated"):
        read_network(write((shared / "data" / "evalab.k7.gz").read_bytes()[:20_000], "cut.k7.gz"))


POWERED = "{}\ndatetime,src,dst,channel,pdr,energy\n"


def test_energies_are_read_and_each_power_level_has_its_own_bursts(write):
    rows = ["a,b,11,0.5,1", "a,b,11,0.25,1", "a,b,11,1,4", "b,a,11,1,2", "b,a,11,1,2", "b,c,11,1,3"]
    network = read_network(write(POWERED + "".join(f"2020-01-01,{row}\n" for row in rows)))
    assert network.links == (("a", "b", 0.375, 1), ("a", "b", 1, 4), ("b", "a", 1, 2), ("b", "c", 0.5, 3))
    with pytest.raises(InputError, match="line 3: 'energy'"):
        read_network(write(POWERED + "2020-01-01,a,b,11,1,high\n"))


def test_the_rule_is_stated_and_warned_of_where_it_may_not_be_meant(write):
    assert any("K7 rule" in line for line in read_network(write(BURSTS)).reading)
    rows = "2020-01-01,a,b,11,0.8,1\n2020-01-01,a,c,12,0.8,1\n"
    with pytest.warns(InputWarning, match="2 links are below.*K7 rule.*empty the column"):
        assert read_network(write(POWERED + rows)).pdr.tolist() == [0.4, 0.4]
    emptied = rows.replace(",11,", ",,").replace(",12,", ",,")
    assert read_network(write(POWERED + emptied)).pdr.tolist() == [0.8, 0.8]


def test_a_trace_of_several_blocks(write, monkeypatch):
    monkeypatch.setattr("cmdp_lp.formats.tables.table._BLOCK", 2)
    assert read_network(write(BURSTS)).pdr.tolist() == [0.75, 0.25]
    with pytest.raises(InputError, match="line 10: 'pdr'"):
        read_network(write(BURSTS + "2020-01-01,0,1,11,-60,2,100\n"))


def test_columns_keep_time_channel_and_count():
    table = parse_table(BURSTS.replace("0.5,100", "0.5,40"), "trace", LINKS)
    rows = trace.read_columns(table, Options(since="2020-01-02"))
    assert rows.time.tolist() == [datetime(2020, 1, 2, 10), datetime(2020, 1, 3, 10)]
    assert (rows.channel.tolist(), rows.tx_count.tolist()) == ([11, 12], [40, 100])
    assert ([rows.nodes[at] for at in rows.dst], rows.pdr.tolist()) == (["1", "1"], [0.5, 0.75])
