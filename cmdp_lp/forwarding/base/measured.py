"""Drawing networks from measurements: by channel, with a prior or round trips, or from part of the time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.network import Network, build_network
from cmdp_lp.forwarding.base.trace import Origin, Tally, Trace
from cmdp_lp.forwarding.base.validation import check_number

#: The packets that each prior adds to those delivered, and to those lost.
PRIORS = {"jeffreys": 0.5}


def drawn(origin: Origin, place: Callable[[int], str] = "link {}".format) -> Network:
    """Return the network that the measurements give. It leads back to them, if they have more to tell."""
    measured, hopping = origin.measured, origin.hopping
    tally = measured.tally(hopping) if isinstance(measured, Trace) else measured
    if tally.channel is None and hopping is not None:
        raise InputError(
            "hopping needs each link's delivery on each channel: a K7 trace, or a column `channel`"
        )
    pdr, loss = tally.pdr, tally.loss
    if origin.prior is not None:
        if tally.sent is None:
            raise InputError("a prior needs counts: the columns sent and received, or tx_count in every row")
        added = PRIORS[origin.prior]
        pdr, loss = (
            np.where(tally.sent > 0, (part * tally.sent + added) / (tally.sent + 2 * added), part)
            for part in (pdr, loss)
        )
    network = build_network(
        tally.nodes,
        *tally.ends,
        pdr=pdr,
        loss=loss,
        energy=tally.energy,
        two_way=np.logical_or(tally.two_way, origin.two_way),
        skipped=tally.skipped,
        place=place,
        # Without a sequence, a link's delivery is its mean over all the channels.
        hopping=hopping if tally.channel is None or hopping else tuple(map(int, np.unique(tally.channel))),
        channel=0 if tally.channel is None else tally.channel,
    )
    network = _with_round_trips(network) if origin.round_trip else network
    keep = isinstance(measured, Trace) or tally.sent is not None
    return replace(network, hopping=network.hopping if hopping else None, origin=origin if keep else None)


def trace_of(network: Network) -> Trace | None:
    """Return the trace that a network was read from, if it was."""
    measured = network.origin and network.origin.measured
    return measured if isinstance(measured, Trace) else None


def traced(network: Network, what: str) -> tuple[Origin, Trace]:
    """Return a network's origin and its trace. `what` needs them, and starts the message if there is none."""
    trace = trace_of(network)
    if network.origin is None or trace is None:
        raise InputError(f"{what} needs measurements over time, so the network must be read from a K7 trace")
    return network.origin, trace


def with_prior(network: Network, prior: str = "jeffreys") -> Network | None:
    """Return the network as it would be read with a prior; None if it has one, or its counts are unknown."""
    origin = network.origin
    if origin is None or origin.prior or not (isinstance(origin.measured, Tally) or origin.measured.counted):
        return None
    return drawn(replace(origin, prior=prior))


def holdout(network: Network, share: float = 0.5) -> tuple[Network, Network]:
    """Split a network's trace in time, and return the networks of the earlier and the later part.

    Parameters
    ----------
    network
        One that was read from a trace. Both parts are read in the same way.
    share
        The later part's share of the time. Bursts are split where the nearest sweep starts.
    """
    origin, trace = traced(network, "holdout")
    check_number(share, "holdout", 0, 1)
    # A window of a microsecond holds the reports of one moment.
    windows = trace.windows(None if trace.channels else 1e-6)
    if len(windows) < 2 or share in (0, 1):
        raise InputError(
            f"holdout: {share:.0%} of this trace leaves one part empty; it needs a share below 100%, "
            "such as 50%, and each link measured more than once"
        )
    starts = np.cumsum([len(window.link) for window in windows[:-1]])
    elapsed = (trace.time[starts] - trace.time[0]).astype(float)
    cut = starts[abs(elapsed - (1 - share) * (trace.time[-1] - trace.time[0]).astype(float)).argmin()]
    parts = []
    earlier, later = trace.take(slice(cut)), trace.take(slice(cut, None))
    for name, part, before in (("earlier", earlier, origin.before), ("later", later, earlier)):
        try:
            parts.append(
                replace(drawn(replace(origin, measured=part, before=before)), reading=network.reading)
            )
        except InputError as error:
            raise InputError(f"holdout: in the {name} part, {error}") from None
    return parts[0], parts[1]


def _with_round_trips(network: Network) -> Network:
    """Multiply each link by the link back, which carries its acknowledgement on the same channel."""
    size, named = len(network.nodes), "the option `{}` (--{})".format
    pairs, reverse = network.src * size + network.dst, network.dst * size + network.src
    back, stop = pairs.searchsorted(reverse), pairs.searchsorted(reverse, side="right")
    heard = stop > back
    for link in np.flatnonzero(stop - back > 1):
        same_power = np.flatnonzero(network.energy[back[link] : stop[link]] == network.energy[link])
        if not same_power.size:
            sender, receiver, _, level = network.links[link]
            raise InputError(
                f"several links lead back from {receiver!r} to {sender!r}, but none with the energy "
                f"{level:g}; add that one, or leave out {named('round_trip', 'round-trip')}"
            )
        back[link] += same_power[0]
    if not heard.any():
        raise InputError(
            f"no link has a link back, which {named('round_trip', 'round-trip')} needs; "
            f"if links are alike in both directions, also set {named('two_way', 'two-way')}"
        )
    skipped = dict(network.skipped)
    if not heard.all():
        skipped["links with no link back"] = int(np.count_nonzero(~heard))
    hopping, back = network.hopping, back[heard]
    pdr, loss = np.atleast_2d((hopping or network).pdr, (hopping or network).loss)
    src, dst, energy = (np.tile(part[heard], len(pdr)) for part in (network.src, network.dst, network.energy))
    return build_network(
        network.nodes,
        src,
        dst,
        pdr=(pdr[:, heard] * pdr[:, back]).ravel(),
        loss=np.minimum(loss[:, heard] + pdr[:, heard] * loss[:, back], 1.0).ravel(),
        energy=energy,
        skipped=skipped,
        hopping=hopping.sequence if hopping else None,
        channel=np.repeat(hopping.channels, len(back)) if hopping else 0,
    )
