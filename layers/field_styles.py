"""How our fields read in QGIS: names with units, as many decimals as their errors support, and a map tip."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qgis.core import QgsEditorWidgetSetup, QgsExpression

from .styles import Style

# Each value, its unit, and the fields of its σ and of half its interval.
_MEASURED = (
    ("dh_mean", "Mean change", "m", "dh_sigma", "dh_ci"),
    ("dh_rate", "Rate", "m a year", "rate_sigma", "rate_ci"),
    ("vol", "Volume", "m³", "vol_sigma", "vol_ci"),
    ("vol_rate", "Volume rate", "m³ a year", "vrate_sig", ""),
    ("dh_plain", "Plain change", "m", "sig_plain", ""),
    ("gain", "Gain", "m³", "gain_sigma", ""),
    ("loss", "Loss", "m³", "loss_sigma", ""),
    ("mass_t", "Mass", "t", "mass_sigma", ""),
    ("mwe_rate", "Mass balance", "m of water a year", "mwe_sigma", ""),
    ("height", "Height", "m", "h_sigma", ""),
    ("dh_step", "Change since the date before", "m", "step_sigma", ""),
    ("vol_step", "Volume since the date before", "m³", "vstep_sig", ""),
    ("gamma", "Semivariance", "", "gamma_se", ""),
    ("sigma", "σ", "m", "sigma_se", ""),
)
_OTHERS = """
area_m2: Area (m²); valid_frac: Share with data; n_eff: Independent pixels; signif: Significant (1 or 0); note: Note;
group: Group; sig_nocorr: σ if uncorrelated (m, do not quote); sig_short: σ by the short range (m, do not quote);
survey: Survey; date: Date; until: Until; dates: Dates; first: First date; last: Last date; linear: Linear (1 or 0);
scatter: Scatter about the line (m); sig_area: σ over a square (m); side_m: Side of that square (m); pairs: Pairs;
shift_x: Shift east (m); shift_y: Shift north (m); shift_z: Shift up (m); model: Model; lag_m: Lag (m);
dem_z: DEM's height (m); residual: DEM − point (m); before: DEM − point, before (m); fitted: DEM − point, as fitted (m);
used: Used (1 or 0); blunder: Blunder (1 or 0); vol_low: Volume, low end (m³); vol_high: Volume, high end (m³);
gain_m2: Significant gain (m²); loss_m2: Significant loss (m²); valid_m2: Area with data (m²); number: Realisation;
gain_vol: Significant gain (m³); loss_vol: Significant loss (m³); net_vol: Significant net volume (m³); name: Name;
gain_raw: Raw gain (m³); loss_raw: Raw loss (m³); net_raw: Raw net volume (m³); net_depth: Significant net change (m);
patches: Patches; nmad: NMAD (m); rms: RMS (m); rms_plain: RMS before correction (m);
coverage: Share within the interval; corrected: Corrected (1 or 0);
above_m: Height above the ground around (m); predictor: Predictor; bin_low: Bin from; bin_high: Bin to;
centre: Bin centre; count: Pixels; azimuth: Azimuth (°); z_low: Height from (m); z_high: Height to (m);
vol_kriged: Volume over the kriged base (m³); vol_plane: Volume over a plane (m³); tin_z: Height, in the points' unit;
vol_tin: Volume over the triangulated toe (m³); vol_lowest: Volume over the lowest point (m³); tin_sigma: Height, 1σ (m)
"""
ALIASES: dict[str, str] = dict(each.strip().split(": ") for each in _OTHERS.split(";"))
for _value, _title, _unit, _sigma, _half in _MEASURED:
    _suffix = f" ({_unit})" * bool(_unit)
    ALIASES.update(
        {_value: _title + _suffix, _sigma: f"{_title}, 1σ{_suffix}", _half: f"{_title}, ±{_suffix}"}
    )


def alias(name: str, confidence: float) -> str:
    """Empty for a field that has none."""
    if name.startswith("pc_"):
        return f"Share of the variance: {name[3:]} (%)"
    return ALIASES.get(name, "").replace(", ±", f", ± at {confidence:g}%")


def _decimals(name: str, columns: Mapping[str, Sequence[Any]]) -> int:
    """Two digits of the smaller errors that go with a field, or else three of its own smaller values."""
    sigma = next((each[3] for each in _MEASURED if name in (each[0], *each[3:]) and each[3] in columns), "")
    sizes = np.abs(np.array([np.nan if each is None else each for each in columns[sigma or name]], float))
    sizes = sizes[sizes > 0]
    digits = (1 if sigma else 2) - math.floor(math.log10(np.quantile(sizes, 0.25))) if sizes.size else 2
    return 1 if name.startswith("pc_") else int(np.clip(digits, 0, 6))


def _map_tip(names: Mapping[str, str]) -> str:
    """Such as "−12.4 ± 1.1 m", to two digits of the feature's own interval."""
    for value, _, unit, _, half in _MEASURED:
        if value in names and half in names:
            shown, interval = (QgsExpression.quotedColumnRef(names[each]) for each in (value, half))
            digits = f"1 - floor(log10(max({interval}, 1e-9)))"
            first, second = (
                f"format_number(round({each}, {digits}), max({digits}, 0), 'en')"
                for each in (shown, interval)
            )
            return f"[% coalesce(replace({first}, '-', '−') || ' ± ' || {second} || ' {unit}', 'Not measured') %]"
    return ""


def field_style(columns: Mapping[str, Sequence[Any]], names: Mapping[str, str], confidence: float) -> Style:
    """For a table of these columns, which were written under these `names`. Stored values keep all their digits."""
    reals = [name for name, values in columns.items() if any(isinstance(each, float) for each in values)]
    decimals = {name: _decimals(name, columns) for name in reals}

    def apply(layer: Any) -> None:
        for name, final in names.items():
            if (index := layer.fields().lookupField(final)) >= 0:
                layer.setFieldAlias(index, alias(name, confidence))
                if name in decimals and layer.fields()[index].typeName().lower() in ("real", "double"):
                    limits = {"Min": -1e300, "Max": 1e300, "AllowNull": True, "Style": "SpinBox"}
                    layer.setEditorWidgetSetup(
                        index, QgsEditorWidgetSetup("Range", {**limits, "Precision": decimals[name]})
                    )
        if tip := _map_tip(names):
            layer.setMapTipTemplate(tip)

    return apply
