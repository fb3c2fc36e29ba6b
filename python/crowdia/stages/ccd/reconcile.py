"""Which gain, read noise and saturation to believe: the header's, or the measured ones."""

from collections.abc import Sequence

import numpy as np

from crowdia.exposure import LARGEST_GAIN, Amplifier, Exposure, Origin
from crowdia.stages.ccd.detector import Measured

#: No measurement overrules a value of these origins.
CERTAIN = (Origin.SETTING, Origin.UNIT)
#: Headers whose values are within this factor say the same. Pipelines refine them frame by frame.
SAME_VALUE = 1.2


def alike(one: float | None, other: float | None) -> bool:
    """Whether two headers agree on a value, or on having none."""
    return 1 / SAME_VALUE < one / other < SAME_VALUE if one and other else not (one or other)


def resolve(exposure: Exposure, measured: Measured) -> Exposure:
    """The exposure with a gain and a read noise for each amplifier, and a note of each guess."""
    sources, notes = dict(exposure.sources), []

    def choose(
        name: str, found: Sequence[float] | None, origin: Origin, tolerance: float, overrule: bool
    ) -> list[float | None]:
        stated = [getattr(amplifier, name) for amplifier in exposure.amplifiers]
        label, unit = name.replace("_", " "), "e-/ADU" if name == "gain" else "e-"
        mend = f"--{name.replace('_', '-')} sets it"
        if found is None or exposure.has_errors:
            return stated
        shown = f"{np.mean(found):.3g} {unit} {origin}"
        if None in stated:
            notes.append(f"{label} guessed: {shown}; {mend}")
        elif all(
            1 / tolerance < value / own < tolerance
            for value, own in zip(stated, found, strict=True)
        ):
            return stated
        else:
            clash = f"{label} of {np.mean(stated):.3g} ({sources[name]}) is contradicted by {shown}"
            if not overrule or Origin.of(sources[name]) in CERTAIN:
                notes.append(f"{clash}; the stated value is used, and {mend}")
                return stated
            notes.append(f"{clash}; the measured value is used, and {mend}")
        sources[name] = origin
        return list(found)

    if (
        measured.per_second
        and exposure.seconds
        and exposure.origin_of("gain") is not Origin.SETTING
    ):
        scaled = (a.but(gain=a.gain and a.gain * exposure.seconds) for a in exposure.amplifiers)
        exposure = exposure.but(amplifiers=tuple(scaled))
        sources["gain"] = f"{sources.get('gain')} times the exposure time"
        notes.append("the noise shows counts per second, so the gain is scaled; --gain sets it")
    stated, pedestal = exposure.mean("gain"), exposure.pedestal
    given = measured.per_second or exposure.origin_of("gain") in CERTAIN
    if stated and stated > LARGEST_GAIN and not (given or measured.gains):
        notes.append(f"{sources['gain']} = {stated:g} is taken for a camera's setting, not a gain")
        stated = None
        exposure = exposure.but(amplifiers=tuple(a.but(gain=None) for a in exposure.amplifiers))
    found, firm = measured.gains, measured.gain_from is Origin.FLATS
    ratio = (stated or 1.0) / float(np.mean(found or stated or 1.0))
    placeholder = not given and (stated in (None, 1) or (stated or 0) > LARGEST_GAIN)
    in_integers = exposure.amplifiers[0].ceiling is not None
    if measured.sky and in_integers and stated and not placeholder and ratio < 0.8:
        # The sky of a raw frame has less noise than its level implies, since part of that level
        # is bias. So the header's gain is kept, and the bias level follows from the noise.
        floor = ((exposure.mean("read_noise") or 0.0) / stated) ** 2
        found, pedestal = None, measured.sky[0] - stated * max(measured.sky[1] - floor, 0.0)
    if measured.correlated and stated:
        # Each frame's errors are scaled to its own noise instead.
        found = None
    # The header's gain over the measured one may lie in this range. A gain from the sky gets a wide
    # one, since a bias level raises it and a sky that is partly subtracted lowers it. A ratio under
    # 1e-3 comes from counts that were scaled to lie between 0 and 1. One frame's sky never decides.
    low, high = (2 / 3 if firm or measured.stars_agree else 1e-3), (1.5 if firm else 2.5)
    checked = measured.frames_agree or measured.stars_agree
    overrule = placeholder or (checked and not low < ratio < high)
    chosen = choose("gain", found, measured.gain_from, 1.12 if firm else 1.3, overrule)
    if None in chosen and not exposure.has_errors:
        sources["gain"] = Origin.ASSUMED
        notes.append("gain guessed: 1 e-/ADU, as nothing tells it; --gain sets it")
    gains = [gain or 1.0 for gain in chosen]
    if measured.sky and Origin.of(sources.get("gain")) is Origin.SKY:
        notes.append(
            "that gain is too high if the frames hold a bias level, and too low if their sky "
            "is subtracted; add bias frames, or set it"
        )

    direct = measured.read_noise_from is not Origin.SKY
    noises = [n * g for n, g in zip(measured.read_noises or (), gains, strict=False)] or None
    if not direct and exposure.mean("read_noise") is not None:
        noises = None
    chosen = choose("read_noise", noises, measured.read_noise_from, 1.4, True)
    if None in chosen and not exposure.has_errors:
        sources["read_noise"] = Origin.ASSUMED
        notes.append("read noise guessed: negligible beside the sky; --read-noise sets it")

    if measured.pedestal and 0.75 < np.mean(gains) / np.mean(measured.gains or 1) < 1.33:
        pedestal = measured.pedestal
    if pedestal != exposure.pedestal:
        notes.append(f"bias level guessed: {pedestal:.0f} ADU from the noise; add bias frames")
    amplifiers = tuple(
        amplifier.but(gain=float(gain), read_noise=float(noise or 0.0))
        for amplifier, gain, noise in zip(exposure.amplifiers, gains, chosen, strict=True)
    )
    exposure = exposure.but(
        amplifiers=amplifiers, sources=sources, pedestal=pedestal, patterned=measured.patterned
    )
    return with_saturation(exposure.noting(*notes), measured.saturation)


def with_saturation(exposure: Exposure, clipped_at: float | None) -> Exposure:
    """The exposure with the level at which its stars are seen to clip, if that is news."""
    stated, source = exposure.mean("saturation"), exposure.sources.get("saturation")
    if (
        clipped_at is None
        or Origin.of(source) is Origin.SETTING
        or (stated and clipped_at >= stated)
    ):
        return exposure
    note = f"saturation guessed: stars clip at {clipped_at:.0f} ADU; --saturation sets it"
    if stated:
        note = f"stars clip at {clipped_at:.0f} ADU, below {source} = {stated:.0f}; that is used"
    amplifiers: tuple[Amplifier, ...] = tuple(
        a.but(saturation=clipped_at) for a in exposure.amplifiers
    )
    sources = exposure.sources | {"saturation": Origin.CLIPPED_STARS}
    return exposure.but(amplifiers=amplifiers, sources=sources).noting(note)
