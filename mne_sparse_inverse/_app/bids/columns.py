"""Descriptions of the columns of the result tables, for their JSON sidecars."""

from typing import Any

_FRAMES = {
    "mni": "MNI305",
    "mni152": "MNI152",
    "mri": "FreeSurfer's surface RAS",
    "head": "head",
}
# The description and the unit of each column.
_COLUMNS = {
    "person": ("The participant", None),
    "condition": ("The condition that was fitted", None),
    "region": ("The region's rank, from one", None),
    "anatomy": ("The parcel or structure at the region's centre", None),
    **{
        f"{frame}_{axis}": (f"The centre's {axis}, in {name} coordinates", "mm")
        for frame, name in _FRAMES.items()
        for axis in "xyz"
    },
    "confidence_radius": ("Meant to hold the true centre nine times in ten", "m"),
    "explained": ("The share of the whitened data that the region explains", None),
    "p_value": ("Corrected for the search over places and times", None),
    "significant": ("Whether the region passed the test", None),
    "peak_time": ("When the region's moment is largest", "s"),
    "peak_moment": ("The largest net moment", "A.m"),
    "moment_low": ("The lower end of that moment's 90% interval", "A.m"),
    "moment_high": ("The upper end of that moment's 90% interval", "A.m"),
    **{
        f"orientation_{axis}": (
            f"The {axis} of the moment's positive direction, in head coordinates",
            None,
        )
        for axis in "xyz"
    },
    "area": ("The area of active cortex", "m^2"),
    "area_low": ("The lower end of the area's interval", "m^2"),
    "area_high": ("The upper end of the area's interval", "m^2"),
    "volume": ("The active volume", "m^3"),
    "n_sources": ("The number of active sources", None),
    "twin": ("The rank of the mirror image, if the two were found as a pair", None),
    "power_change": ("The band's power over that of the reference", "dB"),
    "onset": ("When the moment reaches half of its peak", "s"),
    "onset_low": ("The lower end of the onset's 90% interval", "s"),
    "onset_high": ("The upper end of the onset's 90% interval", "s"),
    "gof": (
        "The share of the whitened field that the whole fit explains at the region's peak",
        "%",
    ),
    "condition_p_value": ("The region's p-value in this condition alone", None),
    "n_people": (
        "In how many people the region shows, by their own tests or by the pooled one",
        None,
    ),
    "tmin": (
        "The start of the window in which the region stands out most. It is not the window "
        "of the people's measures",
        "s",
    ),
    "tmax": ("The end of that window", "s"),
    "amplitude": (
        "The unsigned peak in the window, which grows with the noise; for a band, the root "
        "mean square",
        "A.m",
    ),
    "latency": ("The time of that peak", "s"),
    "mean_amplitude": (
        "The mean moment in the window, signed alike across people",
        "A.m",
    ),
    "area_latency": ("The time that halves the area in the window", "s"),
    "window_start": ("The start of the window in which this row was measured", "s"),
    "window_stop": ("The end of the window in which this row was measured", "s"),
    "n_trials": ("The number of trials that were averaged", None),
}


def describe_columns(table: Any) -> dict[str, dict[str, str]]:
    """Return the BIDS "Description" and any "Units" of each column of a DataFrame."""
    descriptions = {}
    given = table.attrs.get("descriptions", {})  # Those of the user's own columns.
    for name in table.columns:
        if name in given:
            descriptions[name] = given[name]
            continue
        text, unit = _COLUMNS[name]
        descriptions[name] = {"Description": f"{text}."}
        if unit:
            descriptions[name]["Units"] = unit
    return descriptions
