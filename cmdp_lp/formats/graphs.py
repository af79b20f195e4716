"""Graph files: GraphML, GML and node-link JSON. Their edges are read as a link table."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from cmdp_lp import limits
from cmdp_lp.errors import InputError
from cmdp_lp.formats import cells
from cmdp_lp.formats.delimited import CELLS
from cmdp_lp.formats.documents import parse_json, require_all_decoded
from cmdp_lp.formats.links import LINKS, network_from_columns
from cmdp_lp.formats.options import Options
from cmdp_lp.formats.table import Table
from cmdp_lp.formats.text import is_decoded, option, reading, shown
from cmdp_lp.forwarding.network import Network

Edge = tuple[Any, Any, Mapping[str, Any]]

_GRAPHML = "http://graphml.graphdrawing.org/xmlns"
_STRING_OR_BARE_EXPONENT = re.compile(r'"[^"]*"|(?<![\w.])([0-9]+)(?=[eE][+-]?[0-9])')


def read_graphml(text: str, name: str, options: Options) -> Network:
    """Return the network in a GraphML document. An attribute's default fills in where it is missing."""
    from networkx.readwrite.graphml import GraphMLReader

    require_all_decoded(text, name)
    if "<!ENTITY" in text:
        raise InputError(f"{name}: the file defines XML entities, which are not read; export it without them")
    limits.LINKS.check(text.count("<edge"), name)
    with reading(name, "GraphML"):
        reader = GraphMLReader(force_multigraph=True)
        graphs = list(reader(string=text.lstrip().replace("<graphml>", f'<graphml xmlns="{_GRAPHML}">', 1)))
        # networkx itself passes over the defaults of keys that are declared for everything.
        keys, values = reader.find_graphml_keys(reader.xml)
        defaults = {
            keys[key]["name"]: values[key] for key in values if keys[key]["for"] in ("edge", "all", None)
        }
    if len(graphs) != 1:
        raise InputError(f"{name}: expected one GraphML graph, but found {len(graphs)}")
    graph = graphs[0]
    written = reader.xml.findall(f".//{{{_GRAPHML}}}edge")
    if len(written) != graph.number_of_edges() or not all(
        e.get("source") and e.get("target") for e in written
    ):
        raise InputError(f"{name}: some edges lack an end, repeat an id or lie in a nested graph; mend them")
    edges = [(src, dst, defaults | data) for src, dst, data in graph.edges(data=True)]
    return _network(name, {node: node for node in graph}, edges, graph.is_directed(), options)


def read_gml(text: str, name: str, options: Options) -> Network:
    """Return the network in a GML document. Nodes are named by their labels, or else by their ids."""
    import networkx

    require_all_decoded(text, name)
    # networkx would read `loss 1e-9` as a loss of 1 and an attribute `e`.
    text = _STRING_OR_BARE_EXPONENT.sub(lambda found: f"{found[1]}.0" if found[1] else found[0], text)
    with reading(name, "GML"):
        graph = networkx.parse_gml(text, label=None)
    names = {node: data.get("label", node) for node, data in graph.nodes(data=True)}
    return _network(name, names, graph.edges(data=True), graph.is_directed(), options)


def read_node_link(text: str, name: str, options: Options) -> Network:
    """Return the network in node-link JSON, or in a JSON list of links.

    networkx is not used here because it lets a repeated edge overwrite the first.
    """
    document = parse_json(text, name)
    if isinstance(document, list):
        document = {"links": document, "directed": True}
    lists = [document[key] for key in ("links", "edges") if isinstance(document, dict) and key in document]
    if len(lists) != 1 or not isinstance(lists[0], list) or not isinstance(document.get("nodes", []), list):
        raise InputError(
            f'{name}: expected node-link JSON, with a list "nodes" and one of "links" and "edges"'
        )
    directed = document.get("directed", True if options.two_way else None)
    if directed not in (True, False):
        raise InputError(
            f'{name}: the file does not say whether links work both ways; add "directed": true or '
            f"false to it, or set {option('two_way')}"
        )
    names = {}
    for position, node in enumerate(document.get("nodes", [])):
        place = f"{name}, nodes[{position}]"
        # D3's older form has no ids: a link refers to a node by its position.
        key = _identifier(node.get("id", position) if isinstance(node, dict) else node, place)
        if key in names:
            raise InputError(f"{place}: the node {shown(key)} is listed twice; keep one")
        names[key] = node.get("name", key) if isinstance(node, dict) and "id" not in node else key
    roles: dict[str, str | None] = {}
    edges = [_edge(link, roles, f"{name}, link {number}") for number, link in enumerate(lists[0], 1)]
    return _network(name, names, edges, directed, options)


def _identifier(value: Any, place: str) -> Any:
    if isinstance(value, list) and all(isinstance(part, str | int | float) for part in value):
        return tuple(value)
    if isinstance(value, bool) or not isinstance(value, str | int | float) or value != value:
        raise InputError(f"{place}: {shown(value)} cannot name a node")
    return value


def _edge(link: Any, roles: dict[str, str | None], place: str) -> Edge:
    """Split a JSON link into its ends and the rest. `roles` remembers what each key means."""
    data = dict(link) if isinstance(link, dict) else {}
    roles.update({key: LINKS.role(key) for key in data if key not in roles})
    ends = []
    for role, usual in (("src", "source"), ("dst", "target")):
        keys = [usual] if usual in data else [key for key in data if roles[key] == role]
        if len(keys) != 1:
            raise InputError(
                f'{place}: expected an object with one "source" and one "target", not {shown(link)}'
            )
        ends.append(_identifier(data.pop(keys[0]), place))
    return ends[0], ends[1], data


def _network(
    name: str, labels: Mapping[Any, Any], edges: Iterable[Edge], directed: bool, options: Options
) -> Network:
    nodes = [cells.name(str(label)) for label in labels.values()]
    for node, count in Counter(nodes).items():
        if count > 1 or not node or not is_decoded(node):
            raise InputError(f"{name}: {count} nodes are called {shown(node)}; give each a name of its own")
    rows = [(str(labels.get(src, src)), str(labels.get(dst, dst)), data) for src, dst, data in edges]
    if not directed:
        # With one order for the ends, an edge that is also given backwards shows up as a repeat.
        rows = [(min(src, dst), max(src, dst), data) for src, dst, data in rows]
        options = replace(options, two_way=True)
    keys = [
        key for key in dict.fromkeys(key for *_, data in rows for key in data) if key not in ("id", "key")
    ]
    CELLS.check(len(keys) * len(rows), name)
    columns = [[row[0] for row in rows], [row[1] for row in rows]]
    columns += [["" if data.get(key) is None else str(data[key]) for *_, data in rows] for key in keys]
    origins = [f"{src!r} -> {dst!r}" for src, dst, _ in rows]
    table = Table(name, ["source", "target", *map(str, keys)], columns, origins, "edge")
    return network_from_columns(table, 0, 1, options, nodes)
