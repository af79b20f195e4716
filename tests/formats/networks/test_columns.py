"""A table is read as its author meant it, or refused with the true cause."""

import json

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from cmdp_lp import read_network
from cmdp_lp.cli.app import app
from cmdp_lp.errors import InputError, InputWarning

PDR = {"values": "pdr"}
CHAIN = {"ab": 0.75, "bc": 0.5}


def deliveries(path, **options):
    return {link.src + link.dst: link.pdr for link in read_network(path, **options).links}


def lines(text):
    return text.replace(" / ", "\n") + "\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("src,dst,loss (‰) / a,b,250 / b,c,500", {}),
        ("src,dst,loss_ppm / a,b,250000 / b,c,500000", {}),
        ("src,dst,loss in % / a,b,25 / b,c,50", {}),
        ("src,dst,pdr (0-200) / a,b,150 / b,c,100", {}),
        ("src,dst,ETX*96 / a,b,128 / b,c,192", {}),
        ("src,dst,sent,loss [pkts] / a,b,4,1 / b,c,2,1", {}),
        ("mote,peer,tx,rx / a,b,40,30 / b,c,8,4", {}),
        ("src,dst,sent,received,pdr / a,b,4,3,0.8 / b,c,2,1,0.5", {}),
        ("u,v,pdr / a,b,.75 / b,c,.5", {}),
        ("von;nach;Rate / a;b;0,75 / b;c;0,5", {"columns": "src=von,dst=nach,pdr=Rate"}),
        ("x,b,a,25 / y,c,b,50", {"columns": {"src": 3, "dst": 2, "loss": 4}, "percent": True}),
        ("a b .75 / c a / b c .5 / c b NA", PDR | {"skip_missing": True}),
        # R, with row names, and with no names for the columns.
        ('"from" "to" "pdr" / "4" "a" "b" 0.75 / "9" "b" "c" 0.5', {}),
        ("from,to,pdr / 4,a,b,0.75 / 9,b,c,0.5", {}),
        ('"","V1","V2","V3" / "1","a","b",0.75 / "2","b","c",0.5', PDR),
        ("a,b,c / 0,.75,0 / 0,0,.5 / 0,0,0", PDR),
        # pandas.
        (",0,1,2 / 0,a,b,0.75 / 1,b,c,0.5", PDR),
        ("src,b,c / a,0.75, / b,,0.5", PDR),
        ("dst,a,b / b,0.75,NaN / c,NaN,0.5", PDR),
        (",pdr,pdr / dst,b,c / src,, / a,0.75, / b,,0.5", PDR),
        ("to\\from,a,b,c / a,0,0,0 / b,.75,0,0 / c,0,.5,0", PDR),
    ],
)
def test_one_network_as_many_programs_write_it(write, text, options):
    assert deliveries(write(lines(text)), **options) == CHAIN


@pytest.mark.parametrize(
    ("heading", "both", "one"),
    [("Type", "Undirected", "Directed"), ("is_directed", "0", "1"), ("direction", "both", "forward")],
)
def test_a_stated_direction_holds_in_tables_and_graphs(write, heading, both, one):
    rows = [("a", "b", 0.75, both), ("b", "c", 0.5, one)]
    keys = ("src", "dst", "pdr", heading)
    table = "\n".join(",".join(map(str, row)) for row in (keys, *rows))
    document = json.dumps([dict(zip(keys, row, strict=True)) for row in rows])
    assert deliveries(write(table)) == deliveries(write(document)) == CHAIN | {"ba": 0.75}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst,loss (bytes) / a,b,1", "cannot be read in 'bytes'"),
        ("src,dst,pdr,energy [dBm] / a,b,1,3", "cannot be read in 'dbm'"),
        ("datetime,src,dst,channel,pdr (dB) / 2020-01-01,a,b,11,0.9", "signal level"),
        ("src,dst,loss (packets) / a,b,1", "add a column `sent`"),
        ("src,dst,sent,loss / a,b,50,1 / b,c,50,0", "a ratio or a number of packets"),
        ("link,tx,rx,pdr / a-b,40,30,0.75", "could be nodes, or count.*--columns"),
        ("src,dst,pdr,dir / a,b,1,in", "backwards"),
        ("src,dst,pdr / a,b,1 / b,c,NA", "line 3.*--skip-missing"),
        ("gain 4 5 -70.5 / noise 4 -98 3", "TOSSIM.*signal levels.*src, dst and pdr"),
        ("Table: Links / a b 1 /  / Table: Topology / a b 1", "several tables"),
        ("%%MatrixMarket matrix coordinate real symmetric / 2 2 1 / 2 1 1", "Matrix Market"),
        ("a b {'pdr': 1} / a c", "line 2: expected"),
    ],
)
def test_a_refusal_gives_the_true_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        read_network(write(lines(text)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst,etx / a,b,1024", "no link is usable"),
        ("src,dst,pdr (smoothed) / a,b,1", "not a known unit"),
        ("src,dst,pdr,pdr_reverse / a,b,1,0.5", "'pdr_reverse' is not read"),
        ("# Undirected graph / src,dst,pdr / a,b,1", "--two-way"),
        ("src,dst,pdr / a,b,1 / a,All,1", "pivot table's total"),
    ],
)
def test_what_may_be_misread_warns(write, text, message):
    with pytest.warns(InputWarning, match=message):
        read_network(write(lines(text)))


def test_a_per_cent_sign_that_is_only_shown_does_not_scale(workbook):
    def decorate(book):
        book["links"]["C2"].number_format = '0.0" %"'

    assert deliveries(workbook(decorate, links=[["src", "dst", "loss (%)"], ["a", "b", 0.5]])) == {
        "ab": 0.995
    }


@given(
    st.dictionaries(
        st.permutations(range(6)).map(lambda ends: tuple(ends[:2])), st.floats(0.1, 1), min_size=4
    )
)
def test_what_numpy_and_networkx_write_reads_back(tmp_path_factory, links):
    path = tmp_path_factory.mktemp("links") / "links.txt"
    expected = {f"{src}{dst}": pdr for (src, dst), pdr in links.items()}
    np.savetxt(path, [(*ends, pdr) for ends, pdr in links.items()])
    assert deliveries(path, **PDR) == expected
    nx.write_edgelist(nx.DiGraph([(*ends, {"pdr": np.float64(pdr)}) for ends, pdr in links.items()]), path)
    assert deliveries(path) == expected


@pytest.mark.parametrize("command", ["inspect", "forward --source a --sink b --deadline 2"])
def test_json_says_how_the_file_was_read(write, command):
    path = write("p,q,r,remark\na,b,0.5,wet\n")
    result = CliRunner().invoke(
        app, [*command.split(), str(path), "--columns", "src=p,dst=q,pdr=3", "--json"]
    )
    reading = json.loads(result.stdout)["reading"]
    assert reading[-2:] == ["columns: 'p' is src, 'q' is dst, 'r' is pdr", "not read: 'remark'"]
