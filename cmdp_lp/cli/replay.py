"""`cmdp-lp replay`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import cmdp_lp
from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import AsJson, Window, load_network, route_options, using

_ROWS = 24


@using(network=load_network, route=route_options)
def replay(
    network: "cmdp_lp.Network",
    policy: Annotated[Path, Argument(help="A policy table or JSON file.")],
    route: dict[str, Any],
    channel: Annotated[int | None, Option(help="Make every attempt on this channel.")] = None,
    window: Window = None,
    policy_encoding: Annotated[str | None, Option(help="The policy table's code page.")] = None,
    policy_sheet: Annotated[str | None, Option(help="The policy workbook's sheet.")] = None,
    as_json: AsJson = False,
) -> None:
    """Evaluate a policy in each time window of a K7 trace."""
    given = cmdp_lp.read_policy(policy, encoding=policy_encoding, sheet=policy_sheet)
    found = cmdp_lp.replay(network, given, **route, channel=channel, window=window)
    if as_json:
        terminal.print_json(document(found))
        return
    terminal.say(
        f"Replay from {route['source']} to {route['sink']} in {terminal.slots(route['deadline'])}", "bold"
    )
    terminal.facts(
        [
            ("reliability", terminal.chance(found.reliability, found.miss_probability)),
            ("energy", f"{found.energy:.6g} a packet"),
            *details(found),
        ]
    )
    shown = terminal.spread(found.windows, _ROWS)
    terminal.table(
        f"Windows ({len(shown)} of {len(found.windows):,})",
        ["start", "miss probability", "energy"],
        [one[:3] for one in shown],
    )


def document(found: "cmdp_lp.Replay") -> dict[str, Any]:
    """Return a replay as plain JSON values."""
    windows = [one._asdict() | {"start": one.start.isoformat()} for one in found.windows]
    return vars(found) | {"windows": windows, "culprits": [one._asdict() for one in found.culprits]}


def details(found: "cmdp_lp.Replay") -> list[tuple[str, str]]:
    """Say what was replayed, and when and where it missed most."""
    length = "one sweep" if found.window is None else terminal.duration(found.window)
    worst = max(found.windows, key=lambda one: one.miss_probability)
    rows = [
        ("windows", f"{len(found.windows):,}, each of {length}, from {found.windows[0].start}"),
        ("worst window", f"misses {worst.miss_probability:.6g}, from {worst.start}"),
    ]
    if found.phases is not None:
        rows.append(("phases replayed", ", ".join(map(str, found.phases))))
    if found.channel is not None:
        rows.append(("channel", f"{found.channel} alone"))
    if found.culprits:
        shares = (f"{one.src} to {one.dst}: {one.share:.0%}" for one in found.culprits[:4])
        rows.append(("misses fail on", ", ".join(shares)))
    if found.carried_over >= 0.005:
        rows.append(
            ("carried over", f"{found.carried_over:.0%} of attempts use another window's measurement")
        )
    return rows
