"""GraphML, GML and node-link JSON."""

import gzip
import json

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmdp_lp import limits
from cmdp_lp.errors import InputError, InputWarning
from cmdp_lp.formats.base.documents import long_lists
from cmdp_lp.formats.networks.network import read_network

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


def pairs(network):
    return {(link.src, link.dst) for link in network.links}


@pytest.mark.parametrize("kind", ["graphml", "json", "gml"])
def test_names_beside_ids_are_offered(write, kind):
    graph = nx.DiGraph([(0, 1, {"pdr": 0.5})])
    nx.set_node_attributes(graph, {0: "1", 1: "hub"}, "name")
    path = write(WRITERS[kind](graph))
    with pytest.warns(InputWarning, match="name '1' is called '0'.*--names"):
        assert pairs(read_network(path)) == {("0", "1")}
    assert pairs(read_network(path, names="name")) == {("1", "hub")}
    assert pairs(read_network(path, names="id")) == {("0", "1")}
    with pytest.raises(InputError, match="did you mean 'name'"):
        read_network(path, names="nme")


def test_repeated_labels_give_way_to_ids(write):
    path = write('graph [ node [ id 4 label "x" ] node [ id 5 label "x" ] edge [ source 4 target 5 pdr 1 ] ]')
    with pytest.warns(InputWarning, match="2 nodes are called 'x'.*ids"):
        assert read_network(path).nodes == ("4", "5")
    with pytest.raises(InputError, match="2 nodes are called 'x'"):
        read_network(path, names="label")


def xml(default, first="", second="", nodes=""):
    return (
        '<graphml><key id="p" attr.name="pdr"><default>1</default></key>'
        f'<graph edgedefault="{default}">{nodes}<edge source="b" target="a" {first}/>'
        f'<edge source="b" target="c" {second}/></graph></graphml>'
    )


def two_links(first, second, **graph):
    links = [
        {"source": "b", "target": "a", "pdr": 1} | first,
        {"source": "b", "target": "c", "pdr": 1} | second,
    ]
    return json.dumps(graph | {"links": links} if graph else links)


@pytest.mark.parametrize(
    "content",
    [
        xml("directed", second='directed="false"'),
        xml("undirected", first='directed="1"'),
        two_links({}, {"directed": False}),
        two_links({"Type": "Directed"}, {"Type": "Undirected"}, nodes=[]),
        two_links({}, {"undirected": True}, options={"type": "directed"}),
        two_links({"directed": True}, {}, graph={"directed": False}),
        'graph [ directed 1 node [ id "a" ] node [ id "b" ] node [ id "c" ] '
        'edge [ source "b" target "a" pdr 1 ] edge [ source "b" target "c" pdr 1 directed 0 ] ]',
    ],
)
def test_an_edge_has_the_direction_that_it_states(write, content):
    assert pairs(read_network(write(content))) == {("b", "a"), ("b", "c"), ("c", "b")}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (xml("directed", nodes='<node id="a"/><node id="b"/>'), "end 'c', which is not among"),
        (two_links({}, {}, directed=True, nodes=["a", "b"]), "end 'c', which is not among"),
        (json.dumps({"nodes": [1, 2], "links": [LINK | {"source": 0, "target": 1}]}), "end 0.*positions"),
        (two_links({"directed": "maybe"}, {}), "true or false"),
        ('<?xml version="1.0"?><!-- <graphml> --><simconf><edge/></simconf>', "Cooja.*not GraphML.*pdr"),
    ],
)
def test_refusals_name_the_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        read_network(write(content))


def test_ends_are_all_names_or_all_positions(write):
    nodes = [{"name": 1}, {"name": 2}, {"name": 3}]
    links = [LINK | {"source": 1, "target": 2}, LINK | {"source": 2, "target": 3}]
    network = read_network(write(json.dumps({"directed": True, "nodes": nodes, "links": links})))
    assert pairs(network) == {("1", "2"), ("2", "3")}


@pytest.mark.parametrize(
    ("start", "entry"),
    [('{"nodes": [', "{},"), ("<graphml>", "<node/>"), ("graph [", "node [")],
    ids=["json", "graphml", "gml"],
)
def test_too_many_nodes_are_refused_before_the_broken_file_is_parsed(write, start, entry):
    with pytest.raises(InputError, match="nodes, but the limit is 1,000,000"):
        read_network(write(start + entry * (limits.NODES.most + 1)))


def test_too_many_json_links_are_refused_before_the_broken_file_is_parsed(write):
    with pytest.raises(InputError, match="10,000,001 links"):
        read_network(write("[{}" + ",0" * limits.LINKS.most))


VALUES = st.recursive(
    st.none() | st.text('[]{},"\\é', max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(',"[', max_size=2), inner, max_size=3)
    ),
    max_leaves=5,
)
LISTS = st.lists(VALUES, max_size=8)


@given(LISTS | st.dictionaries(st.text("abc", max_size=2), LISTS | VALUES), st.integers(1, 6))
def test_long_lists_are_counted_as_the_parser_would(document, least):
    members = document if isinstance(document, dict) else {None: document}
    expected = {key: len(one) for key, one in members.items() if isinstance(one, list) and len(one) > least}
    assert dict(long_lists(json.dumps(document, ensure_ascii=False), least)) == expected
