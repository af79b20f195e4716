"""A lossy network: named nodes and directed links, each with a delivery probability and an energy."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cmdp_lp import limits
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.forwarding.base.hopping import Hopping, hopping_sequence
from cmdp_lp.forwarding.base.trace import Origin

Node = Hashable
Value = TypeVar("Value")
# How programs print a whole number that they hold as a float. "1e5" and "1.10" are names.
_AS_FLOAT = re.compile(r"-?\d+\.0+|-?[0-9](?:\.[0-9]{1,30})?[eE]\+[01][0-9]")


class Link(NamedTuple):
    """A directed link. One attempt takes a slot, costs `energy` and succeeds with probability `pdr`."""

    src: Node
    dst: Node
    pdr: float
    energy: float = 1.0


def node_key(node: Node) -> str:
    """Return the text by which a node is found, so that `7`, `7.0` and `"7"` are one node."""
    if type(node) is int:
        return str(node)
    if isinstance(node, float | np.floating) and float(node).is_integer():
        return str(int(node))
    text = str(node)
    if not _AS_FLOAT.fullmatch(text):
        return text
    if "+" not in text:
        return text.partition(".")[0]
    return str(int(value)) if (value := Decimal(text)) == int(value) else text


class ByNode(dict[Node, Value]):
    """A dictionary by node, in which `38` also finds `"38"`."""

    def __missing__(self, node: Node) -> Value:
        key = node_key(node)
        for known, value in self.items():
            if node_key(known) == key:
                return value
        raise KeyError(node)


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Nodes and lossy links. Build one with `from_links`, `from_networkx` or `read_network`.

    Links between the same two nodes stand for power levels, and must differ in energy.

    Attributes
    ----------
    nodes
        The names, as given.
    src, dst
        Each link's ends, as positions in `nodes`. Links are sorted by `src`, `dst` and `energy`.
    pdr, loss, energy
        Each link's probabilities and its cost per attempt. `loss` is kept beside `pdr` because
        ``1 - pdr`` loses the digits of a small loss.
    skipped
        How many links or rows were left out, by reason.
    reading
        How its file was read: the format, what each column was taken for, and what was assumed.
    hopping
        The hopping sequence and each channel's probabilities, of which `pdr` and `loss` are then the
        means over the sequence. None if every attempt on a link has the same chance.
    origin
        The trace or the counts that it was read from, if any, for `holdout` and `replay`. A pickle or a
        saved design leaves them out.
    """

    nodes: tuple[Node, ...]
    src: NDArray[np.intp]
    dst: NDArray[np.intp]
    pdr: NDArray[np.float64]
    loss: NDArray[np.float64]
    energy: NDArray[np.float64]
    skipped: Mapping[str, int] = field(default_factory=dict)
    reading: tuple[str, ...] = ()
    hopping: Hopping | None = None
    origin: Origin | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A trace may be a thousand times the size of its network, and workers have no use for it.
        return vars(self) | {"origin": None}

    @classmethod
    def from_links(
        cls,
        links: Iterable[Sequence[Any] | Mapping[str, Any]],
        *,
        two_way: bool = False,
        hopping: str | Sequence[int] | None = None,
    ) -> Network:
        """Build a network from ``(src, dst, pdr)`` or ``(src, dst, pdr, energy)`` tuples.

        A link may also be a mapping with the keys `src`, `dst`, one of `pdr` and `loss`, and
        optionally `energy`. With `two_way`, a link given in one direction only works in both.

        With `hopping`, which is "default" or the channels in order, each mapping also has a `channel`.
        A link delivers nothing on a channel for which it has no entry.
        """
        sequence = None if hopping is None else hopping_sequence(hopping)
        rows = [_link_row(link, f"links[{number}]", bool(sequence)) for number, link in enumerate(links)]
        return _from_rows(rows, (), two_way, lambda number: f"links[{number}]", sequence)

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        *,
        pdr: str | None = None,
        loss: str | None = None,
        energy: str = "energy",
        two_way: bool = False,
    ) -> Network:
        """Build a network from any networkx graph. An undirected edge works in both directions.

        `pdr` or `loss` names the edge attribute that holds that probability. By default it is the
        attribute called "pdr" or "loss".
        """
        if pdr is not None and loss is not None:
            raise InputError("name the edge attribute with pdr= or with loss=, not both")
        named = {key: name for key, name in (("pdr", pdr), ("loss", loss)) if name is not None}
        names = (named or {"pdr": "pdr", "loss": "loss"}) | {"energy": energy}
        defaults = graph.graph.get("edge_default", {})
        rows, places = [], []
        for src, dst, own in graph.edges(data=True):
            data = defaults | own
            places.append(f"edge {src!r} -> {dst!r}")
            link = {key: data[name] for key, name in names.items() if name in data}
            if not link.keys() & {"pdr", "loss"}:
                wanted = " or ".join(repr(name) for key, name in names.items() if key != "energy")
                raise InputError(
                    f"{places[-1]} has no attribute {wanted}, only {list(data)}; "
                    "name the one to use with pdr= or loss="
                )
            rows.append(_link_row({"src": src, "dst": dst, **link}, places[-1]))
        return _from_rows(rows, graph.nodes, two_way or not graph.is_directed(), places.__getitem__)

    @cached_property
    def links(self) -> tuple[Link, ...]:
        """The links with their ends named, in the order of the arrays."""
        columns = self.src.tolist(), self.dst.tolist(), self.pdr.tolist(), self.energy.tolist()
        return tuple(Link(self.nodes[i], self.nodes[j], p, e) for i, j, p, e in zip(*columns, strict=True))

    @cached_property
    def _positions(self) -> dict[str, int]:
        texts = list(map(str, self.nodes))
        joined = "".join(texts)
        keys = map(node_key, self.nodes) if "." in joined or "+" in joined else texts  # only floats differ
        return dict(zip(keys, range(len(texts)), strict=True))

    def index(self, node: Node, place: str = "") -> int:
        """Return the position of `node` in `nodes`. `place` starts the message if it is unknown."""
        position = self._positions.get(node_key(node))
        if position is None:
            raise _lacks(f"node {node!r}{suggestion(node, self.nodes)}", place)
        return position

    def between(self, src: Node, dst: Node, place: str = "") -> range:
        """Return the positions of the links from `src` to `dst`. It is an error if there are none."""
        sender, receiver = self.index(src, place), self.index(dst, place)
        start, stop = self.src.searchsorted((sender, sender + 1))
        first, last = start + self.dst[start:stop].searchsorted((receiver, receiver + 1))
        if first == last:
            raise _lacks(f"link from {src!r} to {dst!r}", place)
        return range(first, last)

    def __repr__(self) -> str:
        hopping = f", {self.hopping!r}" if self.hopping else ""
        return f"Network({len(self.nodes):,} nodes, {len(self.src):,} links{hopping})"


def weakened(network: Network, factor: float) -> Network:
    """Return the network with every delivery probability multiplied by `factor`, which is above 0."""
    hopping = network.hopping
    if hopping is not None:
        hopping = Hopping(hopping.sequence, hopping.pdr * factor, 1 - hopping.pdr * factor)
    return replace(
        network, pdr=network.pdr * factor, loss=1 - network.pdr * factor, hopping=hopping, origin=None
    )


def power_level(network: Network, link: Link) -> float | None:
    """Return the energy that tells `link` from its parallel links, or None if it has none."""
    return link.energy if len(network.between(link.src, link.dst)) > 1 else None


def _lacks(what: str, place: str) -> InputError:
    return InputError(f"{place}{': ' if place else ''}the network has no {what}")


def build_network(
    nodes: Sequence[Node],
    src: ArrayLike,
    dst: ArrayLike,
    *,
    pdr: ArrayLike,
    loss: ArrayLike | None = None,
    energy: ArrayLike = 1.0,
    two_way: ArrayLike = False,
    skipped: Mapping[str, int] | None = None,
    place: Callable[[int], str] = "link {}".format,
    hopping: tuple[int, ...] | None = None,
    channel: ArrayLike = 0,
) -> Network:
    """Check, clean and sort links given as arrays. Every network is made here.

    `src` and `dst` are positions in `nodes`, and `place(i)` says where the i-th link came from.
    `two_way` holds for all links, or for each. With `hopping`, each entry is one link on one `channel`.
    """
    ends = np.array([src, dst], dtype=np.intp).reshape(2, -1)
    limits.NODES.check(len(nodes), "network")
    both = np.broadcast_to(np.asarray(two_way, dtype=bool), ends.shape[1])
    limits.LINKS.check(ends.shape[1] + int(both.sum()), "network")
    values = np.empty((4, ends.shape[1]))
    values[0], values[2], values[3] = pdr, energy, channel
    values[1] = 1.0 - values[0] if loss is None else loss
    _check_values(values, place)

    looped, counts = ends[0] == ends[1], dict(skipped or {})
    unused = np.zeros_like(looped) if hopping is None else ~np.isin(values[3], hopping) & ~looped
    for lacking in sorted(set(hopping) - set(values[3].tolist()))[:1] if hopping else ():
        known = ", ".join(f"{one:g}" for one in np.unique(values[3])[:40])
        raise InputError(f"hopping: no link was measured on channel {lacking}, only on {known}")

    def count(reason: str, rows: NDArray[np.bool_]) -> None:
        if rows.any():
            counts[reason] = counts.get(reason, 0) + int(rows.sum())

    count("self links", looped)
    count("entries for channels outside the hopping sequence", unused)
    origin = np.flatnonzero(~looped & ~unused)
    ends, values = ends[:, origin], values[:, origin]
    if both.any():
        alone = both[origin] & ~np.isin(ends[1] * len(nodes) + ends[0], ends[0] * len(nodes) + ends[1])
        ends, values = np.hstack([ends, ends[::-1, alone]]), np.hstack([values, values[:, alone]])
        origin = np.concatenate([origin, origin[alone]])
    order = np.lexsort((values[3], values[2], ends[1], ends[0]))
    same_link = np.all([np.diff(row[order]) == 0 for row in (*ends, values[2])], axis=0)
    repeats = np.flatnonzero(same_link & (np.diff(values[3, order]) == 0))
    if repeats.size:
        first, again = origin[order[repeats[0]]], origin[order[repeats[0] + 1]]
        sender, receiver = (nodes[end] for end in ends[:, order[repeats[0]]])
        raise InputError(
            f"{place(again)}: the link between {sender!r} and {receiver!r} repeats {place(first)}; "
            "keep one, or give them different energies if they are power levels"
        )

    # From here on there is one column for each link, and one row for each channel.
    starts, channels = np.append(True, ~same_link)[: len(order)], sorted(set(hopping or (0,)))
    chances = np.zeros((2, len(channels), np.count_nonzero(starts)))
    chances[1] = 1
    chances[:, np.searchsorted(channels, values[3, order]), starts.cumsum() - 1] = values[:2, order]
    order, alive = order[starts], chances[0].any(axis=0)
    count("links that never deliver", ~alive[np.unique(origin[order], return_index=True)[1]])
    if not alive.any():
        raise InputError("the network has no link that delivers")
    order, chances = order[alive], np.ascontiguousarray(chances[:, :, alive])
    means = chances[:, np.searchsorted(channels, hopping or [0])].mean(axis=1)
    arrays = [ends[0, order], ends[1, order], *np.ascontiguousarray(means), values[2, order], *chances]
    for array in arrays:
        array.flags.writeable = False
    hops = None if hopping is None else Hopping(hopping, arrays[5], arrays[6])
    return Network(tuple(nodes), arrays[0], arrays[1], arrays[2], arrays[3], arrays[4], counts, hopping=hops)


def _check_values(values: NDArray[np.float64], place: Callable[[int], str]) -> None:
    pdr, _, energy, _ = values
    for wrong in np.flatnonzero(~((pdr >= 0) & (pdr <= 1)))[:1]:
        raise InputError(f"{place(wrong)}: the delivery probability {pdr[wrong]:g} is not between 0 and 1")
    for wrong in np.flatnonzero(~(np.isfinite(energy) & (energy >= 0)))[:1]:
        raise InputError(f"{place(wrong)}: the energy {energy[wrong]:g} must be finite and not negative")


_Row = tuple[Node, Node, float, float, float, float]
_LINK_KEYS = ("src", "dst", "pdr", "energy", "loss", "channel")


def _link_row(link: Sequence[Any] | Mapping[str, Any], place: str, hops: bool = False) -> _Row:
    """Return one link as (src, dst, pdr, loss, energy, channel)."""
    if not isinstance(link, Mapping):
        if isinstance(link, str) or not hasattr(link, "__len__") or len(link) not in (3, 4):
            raise InputError(f"{place}: expected (src, dst, pdr) or (src, dst, pdr, energy), not {link!r}")
        link = dict(zip(_LINK_KEYS, link, strict=False))
    for key, value in link.items():
        if key not in _LINK_KEYS:
            raise InputError(f"{place}: unknown key {key!r}{suggestion(key, _LINK_KEYS)}")
        if key in ("src", "dst"):
            if value is None or value != value or not isinstance(value, Hashable):
                raise InputError(f"{place}: {value!r} cannot name a node")
        elif isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{place}: {key} must be a number, not {value!r}")
        elif key in ("pdr", "loss") and not 0 <= float(value) <= 1:
            raise InputError(f"{place}: {key} is {value}, which is not between 0 and 1")
    if "src" not in link or "dst" not in link or ("pdr" in link) == ("loss" in link):
        raise InputError(f"{place}: a link needs src, dst and exactly one of pdr and loss")
    if ("channel" in link) != hops:
        raise InputError(f"{place}: a link has a channel if, and only if, hopping= is given")
    pdr = float(link["pdr"]) if "pdr" in link else 1.0 - float(link["loss"])
    loss, energy = float(link.get("loss", 1.0 - pdr)), float(link.get("energy", 1.0))
    return link["src"], link["dst"], pdr, loss, energy, float(link.get("channel", 0))


def _from_rows(
    rows: Sequence[_Row],
    known: Iterable[Node],
    two_way: bool,
    place: Callable[[int], str],
    hopping: tuple[int, ...] | None = None,
) -> Network:
    named: dict[str, Node] = {}
    for node in known:
        if named.setdefault(node_key(node), node) != node:
            raise InputError(f"the nodes {named[node_key(node)]!r} and {node!r} read alike; rename one")
    for row in rows:
        for node in row[:2]:
            named.setdefault(node_key(node), node)
    positions = {key: position for position, key in enumerate(named)}
    src, dst = ([positions[node_key(row[end])] for row in rows] for end in (0, 1))
    pdr, loss, energy, channel = np.array([row[2:] for row in rows], dtype=float).reshape(-1, 4).T
    return build_network(
        list(named.values()),
        src,
        dst,
        pdr=pdr,
        loss=loss,
        energy=energy,
        two_way=two_way,
        place=place,
        hopping=hopping,
        channel=channel,
    )
