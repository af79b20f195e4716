"""`cmdp-lp inspect`."""

import math
from typing import Annotated, Any

from typer import Option

import cmdp_lp
from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import AsJson, load_network, using

_ROWS = 20


@using(network=load_network)
def inspect(
    network: "cmdp_lp.Network",
    sink: Annotated[
        str | None, Option(help="Also show each node's hops and expected transmissions to this one.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what was understood of a network file."""
    routes = None if sink is None else _routes(network, network.index(sink, "--sink"))
    if as_json:
        links = [link._asdict() for link in network.links]
        found = {"nodes": network.nodes, "links": links, "mean_delivery": network.pdr.mean()}
        terminal.print_json(found | {"skipped": network.skipped, "sink": sink, "routes": routes})
        return
    names = ", ".join(map(str, network.nodes[:10])) + (", ..." if len(network.nodes) > 10 else "")
    terminal.say(f"{len(network.nodes):,} nodes and {len(network.links):,} links", "bold")
    terminal.facts(
        [
            ("nodes", names),
            (
                "delivery",
                f"{network.pdr.min():.4g} to {network.pdr.max():.4g}, mean {network.pdr.mean():.4g}",
            ),
            ("energy", f"{terminal.span(network.energy.min(), network.energy.max())} an attempt"),
            (
                "skipped",
                ", ".join(f"{why}: {count:,}" for why, count in network.skipped.items()) or "nothing",
            ),
            *(("" if at else "read as", line) for at, line in enumerate(network.reading)),
        ]
    )
    if routes is None:
        shown = network.links[:_ROWS]
        terminal.table(
            f"Links ({len(shown)} of {len(network.links):,})", ["src", "dst", "pdr", "energy"], shown
        )
        terminal.say("Add --sink NODE for each node's hops and expected transmissions to it.")
        return
    reaching = [route for route in routes if route["hops"] is not None]
    rows = [list(route.values()) for route in terminal.spread(reaching, 3 * _ROWS)]
    title = f"Routes to {sink} ({len(rows)} of {len(reaching):,})"
    terminal.table(title, ["node", "fewest hops", "least ETX", "its next hop"], rows)
    if cut_off := [str(route["node"]) for route in routes if route["hops"] is None]:
        terminal.say(
            f"No route from {len(cut_off):,}: {', '.join(cut_off[:_ROWS])}" + " ..." * (len(cut_off) > _ROWS)
        )


def _routes(network: "cmdp_lp.Network", sink: int) -> list[dict[str, Any]]:
    from cmdp_lp.forwarding.base.routes import hops_to, least_etx

    hops, (etx, link) = hops_to(network, sink), least_etx(network, sink)
    return [
        {
            "node": network.nodes[node],
            "hops": int(hops[node]) if math.isfinite(hops[node]) else None,
            "etx": float(etx[node]),
            "next_hop": network.links[link[node]].dst if link[node] >= 0 else None,
        }
        for node in etx.argsort(kind="stable")
        if node != sink
    ]
