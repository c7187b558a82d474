"""Which checks suit a recording, the likeliest cause of a wrong answer first."""

import numpy as np

from mesa_jax.frontend import channel_faults, sample_faults
from mesa_jax.frontend.channel_faults import find_out_of_step
from mesa_jax.frontend.covariances import SNAPSHOTS_TO_JUDGE, dead_channels, with_channels
from mesa_jax.frontend.opening import Opened
from mesa_jax.frontend.reduction import Analysed
from mesa_jax.frontend.sample_faults import excerpts, find_clipping, find_impulses
from mesa_jax.frontend.spectra import crossing_time

# The name of each fault that was found, and its warning.
Faults = dict[str, str]


def silent_channels(found: Opened) -> tuple[int, ...]:
    """The dead channels, by excerpts. Steps between samples leave out offsets, and most of any hum."""
    runs = excerpts(found.samples, 2**12)
    if found.kind == "covariance":
        level = np.abs(runs[:, np.arange(len(found.channels)), list(found.channels)]).sum(axis=0)
    else:
        level = np.sum(np.abs(np.diff(runs) if runs.shape[2] >= SNAPSHOTS_TO_JUDGE else runs) ** 2, axis=(0, 2))
    return tuple(np.asarray(found.channels)[dead_channels(level)].tolist()) if level.any() else ()


@np.errstate(all="ignore")
def of_channels(found: Opened, dead: tuple[int, ...]) -> Faults:
    """Those of the wiring and the recorder."""
    places = _live_places(found, dead)
    if found.kind == "covariance" or len(places) < 2:
        return {}
    samples, channels = with_channels(found.samples, places), [found.channels[place] for place in places]
    faults: dict[str, str | None] = {}
    if found.stored.is_complex or not found.rate:
        faults["out_of_step"] = find_out_of_step(samples, channels, 0)
    else:
        positions = None if found.positions_s is None else found.positions_s[places] * found.rate
        arrivals = channel_faults.measure_arrivals(samples, positions)
        if positions is not None:
            late = arrivals and channel_faults.find_late(arrivals, channels, positions, found.rate)
            allowed = crossing_time(positions)
            faults["out_of_step"] = find_out_of_step(
                samples, channels, allowed, (allowed + channel_faults.FEW) * bool(late)
            )
            faults["late_channel"] = None if faults["out_of_step"] else late
        arrivals = None if faults.get("out_of_step") else arrivals
        faults["reversed_polarity"] = arrivals and channel_faults.find_reversed(arrivals, channels)
    return _found(faults | {"clipping": find_clipping(samples, channels)})


@np.errstate(all="ignore")
def over_time(found: Opened, analysed: Analysed, dead: tuple[int, ...], is_robust: bool) -> Faults:
    """Those that one covariance for the whole recording hides."""
    places, rate = _live_places(found, dead), found.rate
    if found.kind == "covariance" or len(places) < 2:
        return {}
    faults: dict[str, str | None] = {}
    if found.stored.is_complex and analysed.snapshots is not None:
        if not is_robust:
            # A carrier's snapshots are bins, in which a steady tone stands out and impulses do not.
            is_carrier, covariance = analysed.together > 1, analysed.reduced.covariance[:, places][..., places]
            samples = with_channels(found.samples if is_carrier else analysed.snapshots, places)
            faults["impulses"] = find_impulses(samples, None if is_carrier else covariance)
        if not found.is_stack:
            snapshots = with_channels(analysed.snapshots, places)
            faults["changing_scene"] = sample_faults.find_change_in_snapshots(snapshots, analysed.together)
    elif rate and not found.is_stack:
        frequencies = np.array(analysed.frequency_hz) if analysed.frequencies_hz is None else analysed.frequencies_hz
        signals = with_channels(found.samples, places)
        faults["changing_scene"] = sample_faults.find_change_in_sound(signals, rate, frequencies, found.first)
    return _found(faults)


def _live_places(found: Opened, dead: tuple[int, ...]) -> list[int]:
    return [place for place, channel in enumerate(found.channels) if channel not in dead]


def _found(faults: dict[str, str | None]) -> Faults:
    return {name: warning for name, warning in faults.items() if warning}
