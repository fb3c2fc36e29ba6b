"""The unit and the meaning of every column, and tables that carry them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from astropy.table import Table

#: The unit and the meaning of every column. A name that ends in ``_`` is followed by a filter's.
COLUMNS: dict[str, tuple[str | None, str]] = {
    "file": (None, "the input file; of a stack, its first"),
    "path": (None, "where the input file was"),
    "kind": (None, "bias, dark, flat, science, or other"),
    "status": (None, "used or rejected"),
    "reason": (None, "why it was rejected"),
    "notes": (None, "warnings, guesses and skipped steps"),
    "field": (None, "the field, as its folder is named"),
    "filter": (None, "the filter"),
    "mjd": ("d", "mid-exposure, UTC"),
    "bjd_tdb": ("d", "mid-exposure at the barycentre, TDB"),
    "exposure": ("s", "the exposure time"),
    "gain": ("electron/adu", "the gain"),
    "gain_from": (None, "the keyword or measurement that gave the gain"),
    "read_noise": ("electron", "the read noise"),
    "read_noise_from": (None, "the keyword or measurement that gave the read noise"),
    "saturation": ("adu", "the lowest saturated raw value"),
    "saturation_from": (None, "the keyword or measurement that gave the saturation"),
    "sky": ("adu", "the median level of the calibrated frame"),
    "fwhm": ("pix", "the full width at half maximum"),
    "elongation": (None, "the stars' major over their minor axis"),
    "cosmics": (None, "the number of pixels that were replaced as cosmic rays"),
    "stars": (None, "the number of stars that the alignment used"),
    "residual": ("pix", "the RMS residual of those stars' positions"),
    "transparency": (None, "the stars' count rate, over the series' median"),
    "in_reference": (None, "whether the frame is part of the reference"),
    "colour": (None, "which colour of a colour frame the row is for: R, G or B"),
    "frames": (None, "the number of frames that form the epoch"),
    "difference": (None, "the difference frame, if it is kept"),
    "flux_scale": (None, "the epoch's flux over the reference's"),
    "blur": ("pix", "the sigma by which a frame sharper than the reference was smoothed"),
    "trails": (None, "the number of satellite trails that were flagged"),
    "pixel_scatter": (None, "the robust RMS of the difference over its error"),
    "outliers": (None, "the fraction of the difference's area that is beyond four sigma"),
    "excess_factor": (None, "the measured scatter of faint sources over photon_err"),
    "excess_fraction": (None, "the further scatter of bright stars, as a fraction of their flux"),
    "photon_err": ("adu", "the error of a faint source, or of this one, from the pixels' noise"),
    "excess_err": ("adu", "the scatter beyond photon_err, which flux_err includes in quadrature"),
    "limit_3sigma": ("adu", "three times the error of a faint source"),
    "limit_5sigma": ("adu", "five times the error of a faint source"),
    "limit_3sigma_mag": ("mag", "limit_3sigma, if there is a zero point"),
    "limit_5sigma_mag": ("mag", "limit_5sigma, if there is a zero point"),
    "source_id": (None, "the source's number, which adding frames does not change"),
    "name": (None, "from the positions file, or V and the number"),
    "x": ("pix", "the column, counted from 0"),
    "y": ("pix", "the row, counted from 0"),
    "ra": ("deg", "right ascension, ICRS"),
    "dec": ("deg", "declination, ICRS"),
    "significance": (None, "the significance of the variation, in sigma"),
    "contrast": (None, "the significance relative to the surroundings and to equally bright stars"),
    "reference_flux_": ("adu", "the flux in the reference, with neighbours deblended"),
    "reference_err_": ("adu", "the error of that flux, which shifts the whole curve"),
    "reference_err": ("adu", "the error that the reference's noise gives every epoch alike"),
    "forced": (None, "whether it is forced photometry at a position of the positions file"),
    "flags": (None, "bit flags; 0 is good"),
    "points": (None, "the number of unflagged points of the light curve"),
    "chi2": (None, "reduced chi-square: of a point about the PSF, of a curve about its mean"),
    "rms": ("adu", "the scatter of the good points"),
    "amplitude": ("adu", "of a curve, its range; of a Moffat, its peak"),
    "von_neumann": (None, "von Neumann's ratio: 2 for white noise, less for a smooth curve"),
    "peak_mjd": ("d", "the time of the most deviant point"),
    "period": ("d", "the highest peak of the Lomb-Scargle periodogram"),
    "false_alarm_probability": (None, "the chance of so high a peak from white noise"),
    "news": (None, "new or brightened, in the frames that were added last"),
    "peak_filter": (
        None,
        "the filter that varies most, of which rms, amplitude and von_neumann are",
    ),
    "false_discovery": (None, "the expected share of false sources among those of such contrast"),
    "shift": (None, "how far the varying light lies from the position or wanders, in FWHM"),
    "widening": (None, "the fraction by which the varying light is wider than the PSF"),
    "widening_err": (None, "its error"),
    "deformation": (None, "how much its width changes apart from its flux, as a fraction"),
    "starlike": (None, "the significance of the points that have the shape of a star"),
    "seeing_share": (None, "the share of the variation that follows the seeing"),
    "modulation": (None, "the RMS of the variation over the reference's starlight there"),
    "confirmation": (None, "the significance that is left without the most deviant point"),
    "brevity": (None, "the share of the variation in one rise of up to three epochs"),
    "negative": (None, "the share of the variation that lies below a total flux of zero"),
    "saturated": (None, "the share of the epochs in which it has saturated pixels"),
    "usable": (None, "the share of the epochs in which it could be tested"),
    "pixel_chance": (None, "the chance that it is a single pixel, given how many this field has"),
    "echo": (None, "the correlation with the curve of a neighbour that it could be part of"),
    "mirror": (None, "the anticorrelation with the curve of a close neighbour of like strength"),
    "track_chance": (None, "the chance that brief sources line up with it by coincidence"),
    "epoch_chance": (None, "the chance that so many single-epoch sources share its epoch"),
    "edge_share": (None, "near an edge, the RMS of the variation over the brightest star around"),
    "flux": ("adu", "the difference from the reference, in the reference's units"),
    "flux_err": ("adu", "the error that is independent from epoch to epoch"),
    "total_flux": ("adu", "the reference's flux and the difference together"),
    "mag": ("mag", "the magnitude of the total flux"),
    "mag_err": ("mag", "its error, from flux_err"),
    "beta": (None, "the Moffat's beta"),
    "scatter": (None, "the scatter of the good points over flux_err"),
    "injected_flux": ("adu", "by how much the artificial flares brighten, in one epoch"),
    "injected": (None, "the number of artificial sources of this flux"),
    "completeness": (None, "the fraction of them that were found without a flag"),
    "periodic_amplitude": ("adu", "half the range of the artificial sinusoids"),
    "periodic_injected": (None, "the number of artificial sinusoids of this amplitude"),
    "periodic_completeness": (None, "the fraction of them that were found without a flag"),
    "bias": (None, "their measured flux over the true one, minus one"),
    "bias_err": (None, "the standard error of bias"),
    "pull": (None, "difference over error, at the centre of the bin"),
    "pixels": (None, "the number of pixels in the bin"),
}


def meaning(name: str) -> tuple[str | None, str]:
    prefixes = (prefix for prefix in COLUMNS if prefix.endswith("_") and name.startswith(prefix))
    return COLUMNS.get(name) or COLUMNS[next(prefixes)]


def table_of(**columns: Any) -> Table:
    from astropy.table import Column, Table

    described = ((name, values, *meaning(name)) for name, values in columns.items())
    return Table(
        [Column(v, name, unit=unit, description=text) for name, v, unit, text in described]
    )
