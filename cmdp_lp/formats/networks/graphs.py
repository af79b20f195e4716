"""Graph files: GraphML, GML, node-link JSON and edge lists. Their edges are read as a link table."""

import ast
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

from cmdp_lp import limits
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.documents import long_lists, parse_json, require_all_decoded
from cmdp_lp.formats.base.text import is_decoded, note, option, reading, shown, warn
from cmdp_lp.formats.networks.columns import LINKS, both_ways
from cmdp_lp.formats.networks.links import read_links
from cmdp_lp.formats.networks.options import Options
from cmdp_lp.formats.tables.delimited import CELLS
from cmdp_lp.formats.tables.table import Table
from cmdp_lp.forwarding.base.network import Network

Edge = tuple[Any, Any, Mapping[str, Any]]
# Each node's attributes, under the id by which edges refer to it.
Nodes = Mapping[Any, Mapping[str, Any]]

_STRING_OR_BARE_EXPONENT = re.compile(r'"[^"]*"|(?<![\w.])([0-9]+)(?=[eE][+-]?[0-9])')
_EDGE_LINE = re.compile(r"([^\s,;#]++)[ \t,;]++([^\s,;]++)[ \t,;]++(\{(?:'.*)?\})\s*")
_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")
_JSON_LISTS = {None: limits.LINKS, "links": limits.LINKS, "edges": limits.LINKS, "nodes": limits.NODES}
_role = lru_cache(LINKS.role)


def read_graphml(text: str, name: str, options: Options) -> Network:
    """Return the network in a GraphML document. An attribute's default fills in where it is missing.

    networkx is not used here because it refuses a graph with edges of both kinds.
    """
    require_all_decoded(text, name)
    if "<!ENTITY" in text:
        raise InputError(f"{name}: the file defines XML entities, which are not read; export it without them")
    _check_counts(text, r"<{}[\s/>]", name)
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{name}: cannot be read as GraphML ({error}); mend it or save it again") from None
    if len(graphs := root.findall("{*}graph")) != 1:
        raise InputError(f"{name}: expected one GraphML graph, but found {len(graphs)}")
    if root.find(".//{*}hyperedge") is not None:
        raise InputError(f"{name}: the graph has hyperedges; give each link as an edge with two ends")
    keys = {key.get("id"): key for key in root.iterfind("{*}key")}
    defaults = {
        kind: {
            key.get("attr.name", str(at)): default
            for at, key in keys.items()
            if key.get("for", "all") in (kind, "all") and (default := key.findtext("{*}default"))
        }
        for kind in ("node", "edge")
    }

    def attributes(element: ElementTree.Element, kind: str) -> dict[str, Any]:
        found: dict[str, Any] = dict(defaults[kind])
        for data in element.iterfind("{*}data"):
            if (key := data.get("key")) not in keys:
                raise InputError(f"{name}: no <key> declares the data {shown(key)}; add one")
            if not len(data):
                found[keys[key].get("attr.name", str(key))] = data.text
            elif label := data.findtext(".//{*}NodeLabel") or data.findtext(".//{*}EdgeLabel"):
                found.setdefault("label", label)  # as yEd draws it
        return found

    edges = []
    for graph in root.iterfind(".//{*}graph"):
        default = graph.get("edgedefault", graphs[0].get("edgedefault", "undirected"))
        for edge in graph.iterfind("{*}edge"):
            if not (edge.get("source") and edge.get("target")):
                raise InputError(f"{name}: some edges lack an end; give each a source and a target")
            data = attributes(edge, "edge")
            if "directed" in edge.attrib or _direction(data, name) is None:
                data["directed"] = edge.get("directed", default)
            edges.append((edge.get("source"), edge.get("target"), data))
    nodes = _listed(
        ((node.get("id"), attributes(node, "node")) for node in root.iterfind(".//{*}node")), name
    )
    note("GraphML")
    return _network(name, nodes, "id", edges, None, options)


def read_gml(text: str, name: str, options: Options) -> Network:
    """Return the network in a GML document. Nodes are named by their labels, or else by their ids."""
    import networkx

    require_all_decoded(text, name)
    _check_counts(text, r"{}\s*\[", name)
    # networkx would read `loss 1e-9` as a loss of 1 and an attribute `e`.
    text = _STRING_OR_BARE_EXPONENT.sub(lambda found: f"{found[1]}.0" if found[1] else found[0], text)
    with reading(name, "GML"):
        graph = networkx.parse_gml(text, label=None)
    note("GML")
    edges = list(graph.edges(data=True))
    if not graph.is_directed() and any(_direction(data, name) for *_, data in edges):
        # An undirected graph of networkx forgets which end was the source.
        raise InputError(
            f"{name}: some edges are directed, but the graph is not; put `directed 1` after `graph [`"
        )
    return _network(name, dict(graph.nodes(data=True)), "label", edges, graph.is_directed(), options)


def _check_counts(text: str, opening: str, name: str) -> None:
    """Refuse too many edges or nodes before parsing. `opening` makes a word into what starts one."""
    for word, limit in (("edge", limits.LINKS), ("node", limits.NODES)):
        if text.count(word) > limit.most:
            limit.check(sum(1 for _ in re.finditer(opening.format(word), text)), name)


def is_edge_list(start: str) -> bool:
    """Whether text starts as networkx's `write_edgelist` writes it: `a b {'pdr': 0.9}`."""
    return bool(_EDGE_LINE.fullmatch(start[:500].partition("\n")[0]))


def read_edge_list(text: str, name: str, options: Options) -> Network:
    """Return the network in an edge list. It does not say whether it is directed, so it is, like a table."""
    require_all_decoded(text, name)
    limits.LINKS.check(text.count("}\n"), name)
    edges = []
    for number, line in enumerate(text.splitlines(), 1):
        if found := _EDGE_LINE.fullmatch(line[:10_000]):
            with reading(f"{name}, line {number}", "an edge's attributes"):
                edges.append((found[1], found[2], dict(ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", found[3])))))
        elif line.strip() and not line.startswith("#"):
            raise InputError(f"{name}, line {number}: expected a b {{'pdr': 0.9}}, not {shown(line)}")
    note("an edge list of networkx")
    return _network(name, {}, "id", edges, True, options)


def read_node_link(text: str, name: str, options: Options) -> Network:
    """Return the network in node-link JSON, or in a JSON list of links.

    networkx is not used here because it lets a repeated edge overwrite the first.
    """
    for key, length in long_lists(text, min(limit.most for limit in _JSON_LISTS.values())):
        if key in _JSON_LISTS:
            _JSON_LISTS[key].check(length, name)
    document = parse_json(text, name)
    note("a JSON list of links" if isinstance(document, list) else "node-link JSON")
    if isinstance(document, list):
        document = {"links": document, "directed": True}
    lists = [document[key] for key in ("links", "edges") if isinstance(document, dict) and key in document]
    if len(lists) != 1 or not isinstance(lists[0], list) or not isinstance(document.get("nodes", []), list):
        raise InputError(
            f'{name}: expected node-link JSON, with a list "nodes" and one of "links" and "edges", '
            "or a list of links, as pandas writes with orient='records'"
        )
    holders = (document, document.get("graph"), document.get("options"))
    stated = (_direction(holder, name) for holder in holders if isinstance(holder, dict))
    directed = next((one for one in stated if one is not None), True if options.two_way else None)
    listed = [node if isinstance(node, dict) else {"id": node} for node in document.get("nodes", [])]
    # D3's older form has no ids: a link refers to a node by its position.
    nodes = _listed(((node.get("id", position), node) for position, node in enumerate(listed)), name)
    naming = "id" if all("id" in node for node in listed) else "name"
    edges = [_edge(link, f"{name}, link {number}") for number, link in enumerate(lists[0], 1)]
    return _network(name, nodes, naming, edges, directed, options)


def _listed(entries: Iterable[tuple[Any, Mapping[str, Any]]], name: str) -> Nodes:
    nodes = {}
    for position, (given, data) in enumerate(entries):
        place = f"{name}, nodes[{position}]"
        if (key := _identifier(given, place)) in nodes:
            raise InputError(f"{place}: the node {shown(key)} is listed twice; keep one")
        nodes[key] = data
    return nodes


def _identifier(value: Any, place: str) -> Any:
    if isinstance(value, list) and all(isinstance(part, str | int | float) for part in value):
        return tuple(value)
    if isinstance(value, bool) or not isinstance(value, str | int | float) or value != value:
        raise InputError(f"{place}: {shown(value)} cannot name a node")
    return value


def _edge(link: Any, place: str) -> Edge:
    """Split a JSON link into its ends and the rest."""
    data = dict(link) if isinstance(link, dict) else {}
    ends = []
    for role, usual in (("src", "source"), ("dst", "target")):
        keys = [usual] if usual in data else [key for key in data if _role(key) == role]
        if len(keys) != 1:
            raise InputError(
                f'{place}: expected an object with one "source" and one "target", not {shown(link)}'
            )
        ends.append(_identifier(data.pop(keys[0]), place))
    return ends[0], ends[1], data


def _direction(data: Mapping[str, Any], name: str) -> bool | None:
    """Return whether these attributes say directed or undirected, or None if they say neither."""
    said = set()
    for key, value in data.items():
        if value not in (None, "") and _role(str(key)) == "direction":
            if (both := both_ways(str(key), str(value))) is not None:
                said.add(not both)
            elif both_ways(str(key), "yes") is not None:
                raise InputError(f"{name}: {shown(key)} is {shown(value)}; write true or false")
    if len(said) > 1:
        raise InputError(f"{name}: {shown(data)} says both directed and undirected; keep one")
    return said.pop() if said else None


def _names(name: str, nodes: Nodes, naming: str, options: Options) -> dict[Any, str]:
    """Name each node by the attribute that was asked for, else by the format's own `naming`, else by id."""

    def by(attribute: str) -> dict[Any, str]:
        given = ((key, None if attribute == "id" else data.get(attribute)) for key, data in nodes.items())
        return {key: str(key if value is None else value) for key, value in given}

    known = ["id", *sorted({str(key) for data in nodes.values() for key in data} - {"id"})]
    if options.names not in (None, "id"):
        if options.names not in known:
            raise InputError(
                f"{name}: {option('names')} is {shown(options.names)}, but the nodes have only "
                f"{shown(known)}{suggestion(str(options.names), known)}"
            )
        for key, data in nodes.items():
            if data.get(options.names) is None:
                raise InputError(f"{name}: the node {shown(key)} has no {shown(options.names)}; give it one")
    naming = options.names or (naming if naming in known else "id")
    if (fault := _unfit(by(naming).values())) and naming != "id" and not options.names:
        warn(f"{name}: by {naming!r}, {fault}, so all nodes are named by their ids")
        naming = "id"
    names = by(naming)
    if fault := _unfit(names.values()):
        raise InputError(f"{name}: {fault}; give each a name of its own")
    others = [] if options.names else [one for one in ("name", "label") if one in known and one != naming]
    taken = set(map(cells.name, names.values()))
    for attribute in others:
        for key, other in by(attribute).items():
            # A label is often a caption, and misleads only where it is another node's name.
            misleads = attribute == "name" or cells.name(other) in taken
            if misleads and attribute in nodes[key] and cells.name(other) != cells.name(names[key]):
                warn(
                    f"{name}: nodes are named by {naming!r}, so the one with the {attribute} {shown(other)} "
                    f"is called {shown(names[key])}; set {option('names')} to {attribute} or {naming}"
                )
                break
    note(f"nodes are named by {shown(naming)}")
    return names


def _unfit(labels: Iterable[str]) -> str | None:
    for node, count in Counter(map(cells.name, labels)).items():
        if count > 1 or not node or not is_decoded(node):
            return f"{count} {'nodes are' if count > 1 else 'node is'} called {shown(node)}"
    return None


def _ends(name: str, names: Mapping[Any, str], edges: Sequence[Edge]) -> Mapping[Any, str]:
    """Return the node that each end refers to. All ends are ids or all are names, never some of each."""
    ends = dict.fromkeys(end for edge in edges for end in edge[:2])
    if names.keys() >= ends.keys():
        return names
    spelled = {end: cells.name(str(end)) for end in ends}
    if not names:
        return {end: str(end) for end in ends}
    by_name = {cells.name(label): label for label in names.values()}
    by_id = {cells.name(str(key)): label for key, label in names.items()}
    for known in (by_name, by_id):
        if known.keys() >= set(spelled.values()):
            return {end: known[spelling] for end, spelling in spelled.items()}
    closest = max(by_id, by_name, key=lambda known: len(known.keys() & spelled.values()))
    stray = next(end for end in ends if spelled[end] not in closest)
    could_be_positions = all(type(end) is int and 0 <= end < len(names) for end in ends)
    advice = "if links give positions in the list, write ids there" if could_be_positions else "add it"
    raise InputError(
        f"{name}: a link has the end {shown(stray)}, which is not among the nodes; "
        f"{advice}{suggestion(spelled[stray], closest)}"
    )


def _network(
    name: str, nodes: Nodes, naming: str, edges: Sequence[Edge], directed: bool | None, options: Options
) -> Network:
    """Build the network. `directed` holds for the edges that do not say so themselves."""
    names = _names(name, nodes, naming, options)
    ends = _ends(name, names, edges)
    one_way = [directed if (own := _direction(data, name)) is None else own for *_, data in edges]
    if None in one_way:
        raise InputError(
            f'{name}: the file does not say whether links work both ways; add "directed": true or '
            f"false to it, or set {option('two_way')}"
        )
    rows = [(ends[src], ends[dst], data) for src, dst, data in edges]
    if not any(one_way):
        # With one order for the ends, an edge that is also given backwards shows up as a repeat.
        rows = [(min(src, dst), max(src, dst), data) for src, dst, data in rows]
        options = replace(options, two_way=True)
    else:
        rows += [
            (dst, src, data)
            for (src, dst, data), one in zip(rows, one_way, strict=True)
            if not one and src != dst
        ]
    note(f"{sum(map(bool, one_way)):,} directed edges, and {one_way.count(False):,} that work both ways")
    # An attribute that states a direction has been applied, but a `type` may be of something else.
    keys = list(
        dict.fromkeys(
            key
            for *_, data in rows
            for key, value in data.items()
            if key not in ("id", "key")
            and (_role(str(key)) != "direction" or (value and both_ways(str(key), str(value)) is None))
        )
    )
    CELLS.check(len(keys) * len(rows), name)
    columns = [[row[0] for row in rows], [row[1] for row in rows]]
    columns += [["" if data.get(key) is None else str(data[key]) for *_, data in rows] for key in keys]
    origins = [f"{src!r} -> {dst!r}" for src, dst, _ in rows]
    table = Table(name, ["source", "target", *map(str, keys)], columns, origins, "edge")
    return read_links(table, options, (0, 1), [cells.name(label) for label in names.values()])
