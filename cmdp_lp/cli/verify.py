"""`cmdp-lp verify`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import cmdp_lp
from cmdp_lp.cli import terminal
from cmdp_lp.cli.forward import largest, phase_rows
from cmdp_lp.cli.options import AsJson, Seed, load_problem, using

_ROWS = 10


@using(problem=load_problem)
def verify(
    problem: "cmdp_lp.ForwardingProblem",
    policy: Annotated[Path, Argument(help="A policy table or JSON file, or `etx` for least-ETX routing.")],
    tolerance: Annotated[
        float, Option(metavar="SHARE", help="The gap allowed, as a share of the least miss probability.")
    ] = 1e-6,
    exact: Annotated[bool, Option("--exact", help="Redo the certificate in rational arithmetic.")] = False,
    simulate: Annotated[
        int | None, Option(metavar="PACKETS", help="Also simulate this many packets.")
    ] = None,
    seed: Seed = 0,
    policy_encoding: Annotated[str | None, Option(help="The policy table's code page.")] = None,
    policy_sheet: Annotated[str | None, Option(help="The policy workbook's sheet.")] = None,
    as_json: AsJson = False,
) -> None:
    """Say whether a policy is feasible and optimal, and where it loses."""
    built_in = str(policy) == "etx" and not policy.exists()
    given = (
        problem.etx_policy()
        if built_in
        else cmdp_lp.read_policy(policy, encoding=policy_encoding, sheet=policy_sheet)
    )
    verdict = problem.verify(given, tolerance=tolerance, exact=exact)
    run = None if simulate is None else problem.simulate(given, packets=simulate, rng=seed)
    if as_json:
        measured = run and {
            "packets": run.packets,
            "confidence": run.confidence,
            "reliability": run.reliability._asdict(),
            "energy": run.energy._asdict(),
        }
        terminal.print_json(_document(verdict) | {"simulation": measured})
    else:
        _show(verdict, problem)
        if run is not None:
            terminal.table(
                f"Simulated: {run.packets:,} packets, {run.confidence:.0%} confidence",
                ["", "mean", "from", "to"],
                [("reliability", *run.reliability), ("energy", *run.energy)],
            )
    if not verdict.optimal:
        raise Exit(terminal.NO)


def _document(verdict: "cmdp_lp.Verification") -> dict[str, Any]:
    mistakes = [
        mistake._asdict()
        | {name: link and link.dst for name, link in (("does", mistake.does), ("better", mistake.better))}
        | {
            f"{name}_energy": link.energy if link else 0.0
            for name, link in (("does", mistake.does), ("better", mistake.better))
        }
        for mistake in verdict.mistakes
    ]
    document = {name: value for name, value in vars(verdict).items() if name != "proof"}
    exact = verdict.proof and dict(zip(("lower", "upper"), verdict.proof.floats(), strict=True))
    if verdict.by_phase is None:
        del document["by_phase"]
    return document | {"mistakes": mistakes, "exact": exact}


def _show(verdict: "cmdp_lp.Verification", problem: "cmdp_lp.ForwardingProblem") -> None:
    quantity = "reliability" if problem.objective is None else "objective"
    word = (
        "optimal" if verdict.optimal else "feasible, but not optimal" if verdict.feasible else "not feasible"
    )
    terminal.say(f"The policy is {word}", "bold")
    rows = [
        ("reliability", terminal.chance(verdict.reliability, verdict.miss_probability)),
        *phase_rows(problem, verdict.by_phase),
        ("energy", f"{verdict.energy:.6g} a packet"),
        (f"best {quantity}", f"{verdict.optimum:.15g}"),
        ("gap", f"{verdict.gap:.6g} (tolerance {verdict.tolerance:.2g})"),
    ]
    if verdict.violations:
        rows.append(("exceeds", largest(verdict.violations)))
    elif not verdict.optimal and (unspent := largest(verdict.unspent)):
        rows.append(("lost unspent", unspent))
    if verdict.proof is not None:
        lower, upper = verdict.proof.floats()
        rows.append(("proven exactly", f"{lower!r} <= best {quantity} <= {upper!r}"))
    terminal.facts(rows)
    if verdict.mistakes:
        hops = verdict.by_phase is not None
        worst, total = verdict.mistakes[:_ROWS], sum(mistake.loss for mistake in verdict.mistakes)
        terminal.table(
            f"Mistakes ({len(worst)} of {len(verdict.mistakes):,}, which lose {total:.6g} in all)",
            ["node", *["phase"] * hops, "slot", "does", "better", "how often", "loss"],
            [
                (
                    one.node,
                    *[one.phase] * hops,
                    one.slot,
                    _action(one.does),
                    _action(one.better),
                    one.probability,
                    one.loss,
                )
                for one in worst
            ],
        )


def _action(link: "cmdp_lp.Link | None") -> str:
    if link is None:
        return "hold"
    return f"send to {link.dst}" + ("" if link.energy == 1 else f" at energy {link.energy:g}")
