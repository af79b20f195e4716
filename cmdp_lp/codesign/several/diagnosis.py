"""What to know before trusting a schedule: above all, why a loop is not stable."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from cmdp_lp.codesign.several.outcome import ScheduleVerdict
from cmdp_lp.codesign.several.study import MultiStudy
from cmdp_lp.forwarding.base import routes
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.scheduling.base.site import Site


def doubts(study: MultiStudy, verdict: ScheduleVerdict) -> Iterator[str]:
    """Name the loops whose period is at the edge of their range."""
    for loop in verdict.loops:
        periods = study.searched[loop.name].periods or ()
        if len(periods) > 1 and loop.period == periods[-1] and verdict.cost < math.inf:
            yield f"The period of {loop.name} is the longest tried; a longer one may do better."


def rivalries(site: Site, verdict: ScheduleVerdict, prices: Floats, alone: Sequence[float]) -> Iterator[str]:
    """Say what the unstable loops lack, and with whom they compete for it."""
    causes: dict[str, list[str]] = {}
    for number, loop in enumerate(verdict.loops):
        if loop.cost == math.inf:
            cause = _rivalry(site, verdict, prices, number) if alone[number] < math.inf else _HOPELESS
            need = f"a reliability above {loop.critical_reliability:.4g} and gets {loop.reliability:.4g}"
            causes.setdefault(cause, []).append(f"{loop.name} needs {need}")
    for cause, needs in causes.items():
        yield f"{'; '.join(needs)}: {cause}."


_HOPELESS = "even the whole network would not be enough"


def _rivalry(site: Site, verdict: ScheduleVerdict, prices: Floats, loop: int) -> str:
    network, cells = site.network, verdict.schedule.cells
    worth = prices * (site.demands[loop].usage.sum(axis=1) > 0)
    if worth.any():
        row = int((worth * (site.bounds + 1e-300)).argmax())
        users = [demand.name for demand in site.demands if demand.usage[[row]].nnz]
        return f"{_listed(users)} {'compete for' if len(users) > 1 else 'is held back by'} {site.limits[row]}"
    ways = {demand.name: _way(site, number) for number, demand in enumerate(site.demands)}
    for cell in cells:
        ways[cell.loop] |= {network.index(cell.src), network.index(cell.dst)}
    rivals = {node: [name for name in ways if node in ways[name]] for node in sorted(_way(site, loop))}
    loads = {node: verdict.node_load[network.nodes[node]] for node in rivals}
    node = max(rivals, key=lambda one: (len(rivals[one]) > 1, loads[one], len(rivals[one])))
    full = len({(cell.slot, cell.loop) for cell in cells}) / site.at_once / verdict.schedule.slotframe
    if len(ways) > site.at_once and (full > loads[node] or len(rivals[node]) < 2):
        return f"{_listed(list(ways))} compete for the channel offsets, of which there are {site.at_once}"
    if len(rivals[node]) < 2:
        return "it shares no node on its shortest route, but the search found it no better cells"
    busy = f"busy in {loads[node]:.0%} of the slots"
    return f"{_listed(rivals[node])} compete for node {network.nodes[node]}, which is {busy}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _way(site: Site, loop: int) -> set[int]:
    """Return the nodes on a loop's route of least expected transmissions."""
    demand = site.demands[loop]
    links, way = routes.least_etx(site.network, demand.sink, demand.usable).link, [demand.source]
    while links[way[-1]] >= 0:
        way.append(int(site.network.dst[links[way[-1]]]))
    return set(way)
