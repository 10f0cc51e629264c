"""This module finds which of a file's channels the user means."""

from dataclasses import replace

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_columns import signal_or_events
from qdot_lightning.io.readers.channels.patterns import SURE_RISES, head_steps
from qdot_lightning.io.readers.core import Channel, Label
from qdot_lightning.io.readers.core.labels import find_label, listing
from qdot_lightning.io.readers.core.metadata import signal_unit
from qdot_lightning.units import shared_unit
from qdot_lightning.wording import option


def choose(channels: list[Channel], wanted: str | None) -> Channel:
    """Return the channel called `wanted`, the I/Q pair "A,B", or the only channel there is."""
    offered = [channel for channel in channels if channel.role == "signal"]
    names = listing([channel.label for channel in offered])
    if wanted is None:
        if len(offered) == 1:
            return _unless_times(offered[0])
        shots = f"; if each row is a shot, add {option('pool', True)}" if offered[0].may_be_shots else ""
        raise QdotError(
            f"has {len(offered)} channels ({names}); "
            f"choose one with {option('channel')}, or two as I and Q with {option('channel', 'A,B')}{shots}"
        )
    if single := _named(channels, wanted):
        return single
    first, _, second = wanted.partition(",")
    real, imaginary = _named(channels, first), _named(channels, second)
    if real is None or imaginary is None:
        raise QdotError(f"has no single channel called {wanted!r}; give {option('channel')} one of {names}")
    kinds = (real.values.dtype.kind, imaginary.values.dtype.kind)
    if real is imaginary or real.sizes != imaginary.sizes or "c" in kinds:
        raise QdotError(
            f"has no I/Q pair {wanted!r}; give {option('channel')} two different real channels of one shape"
        )
    # The unit "1" says that there is none, which keeps the pair from taking that of the first channel's metadata.
    unit = shared_unit(signal_unit(each.label, each.metadata) for each in (real, imaginary)) or "1"
    label = Label(f"{real.label.name},{imaginary.label.name}", unit)
    return replace(real, label=label, values=real.values.with_imaginary(imaginary.values))


def _named(channels: list[Channel], wanted: str) -> Channel | None:
    for among in ([channel for channel in channels if channel.role == "signal"], channels):
        if (position := find_label([channel.label for channel in among], wanted)) is not None:
            return among[position]
    return None


def _unless_times(channel: Channel) -> Channel:
    """Refuse a lone channel that only rises, since the times of a lost signal must not be fitted in its place."""
    if not channel.times and channel.values.shape[0] == 1:
        steps = head_steps(channel.values)
        if len(steps) >= SURE_RISES and (steps > 0).all():
            raise QdotError(
                f"has only {channel.label.name!r}, which rises at every sample as times do; {signal_or_events()}"
            )
    return channel
