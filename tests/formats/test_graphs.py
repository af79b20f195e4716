"""GraphML, GML and node-link JSON."""

import gzip
import json

import networkx as nx
import pytest

from cmdp_lp.errors import InputError
from cmdp_lp.formats.network import read_network

WRITERS = {
    "graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "json": lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
    "wrapped": lambda graph: WRITERS["json"](graph).replace("}, ", "},\n"),
    "d3": lambda graph: json.dumps(nx.node_link_data(graph, edges="links"), indent=1),
}
GRAPHML = """<?xml version="1.0" encoding="{encoding}"?>
<graphml>
  <key id="p" for="edge" attr.name="pdr" attr.type="double"><default>0.5</default></key>
  <key id="e" for="all" attr.name="energy" attr.type="double"><default>2</default></key>
  <graph edgedefault="directed">
    <edge source="é" target="b"/>
    <edge source="b" target="c"><data key="p">0.9</data></edge>
  </graph>
</graphml>"""


@pytest.fixture(params=WRITERS)
def save(request, write):
    return lambda graph: write(gzip.compress(WRITERS[request.param](graph).encode()), "graph.gz")


def test_directed_graph_with_power_levels_and_a_lone_node(save):
    graph = nx.MultiDiGraph([(7, "Küche 1", {"loss": 1e-13, "energy": 2}), (7, "Küche 1", {"loss": 0.5})])
    graph.add_node("alone")
    network = read_network(save(graph))
    assert network.nodes == ("7", "Küche 1", "alone")
    assert (network.loss.tolist(), network.energy.tolist()) == ([0.5, 1e-13], [1, 2])


def test_undirected_edges_work_both_ways_and_weight_is_ambiguous(save):
    path = save(nx.Graph([("b", "a", {"weight": 0.25})]))
    with pytest.raises(InputError, match="--values"):
        read_network(path)
    assert set(read_network(path, values="loss").links) == {("a", "b", 0.75, 1), ("b", "a", 0.75, 1)}


def test_an_edge_without_its_value_is_named(save):
    with pytest.raises(InputError, match="edge 'b' -> 'c': 'pdr' is empty"):
        read_network(save(nx.DiGraph([("a", "b", {"pdr": 1.0}), ("b", "c", {})])))


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1"])
def test_graphml_defaults(write, encoding):
    network = read_network(write(GRAPHML.format(encoding=encoding).encode(encoding)))
    assert set(network.links) == {("é", "b", 0.5, 2), ("b", "c", 0.9, 2)}


def test_gml_without_labels_and_with_a_bare_exponent(write):
    text = (
        'Creator "x"\ngraph [ directed 1 node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 loss 1e-9 ] ]'
    )
    network = read_network(write(text))
    assert (network.nodes, network.loss.tolist()) == (("1", "2"), [1e-9])


def test_json_by_position_and_as_a_list(write):
    old = {"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0, "pdr": "85%"}]}
    with pytest.raises(InputError, match="--two-way"):
        read_network(write(json.dumps(old)))
    assert len(read_network(write(json.dumps(old)), two_way=True).links) == 2
    for document in (old | {"directed": True}, [{"from": "b", "to": "a", "PRR": 0.85}]):
        assert read_network(write(json.dumps(document))).links == (("b", "a", 0.85, 1),)


LINK = {"source": "a", "target": "b", "pdr": 0.5}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps({"directed": True, "multigraph": False, "links": [LINK, LINK]}), "repeats"),
        (json.dumps({"directed": True, "nodes": [{"id": 7}, {"id": "7"}], "links": [LINK]}), "called '7'"),
        (json.dumps([LINK | {"source": None}]), "link 1: None cannot name a node"),
        (json.dumps([LINK])[:-2] + ', "pdr": 1}]', "'pdr' twice"),
        ('{"links": [\n}', "line 2, column 1"),
        ('{"format": "other"}', "expected node-link JSON"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "entities"),
        (GRAPHML.format(encoding="UTF-8")[:-5], "cannot be read as GraphML"),
        (GRAPHML.format(encoding="UTF-8").replace('source="b" ', ""), "lack an end"),
        ("graph [ node [ id 1 ]", "cannot be read as GML"),
    ],
)
def test_faults(write, content, message):
    with pytest.raises(InputError, match=message):
        read_network(write(content))
