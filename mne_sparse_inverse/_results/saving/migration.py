"""Convert the state of a file in an older format to the current format."""

import json
from typing import Any

import mne

from ..._anatomy.bundled import AVERAGE_SUBJECTS
from .codec import from_text, to_text


def migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a state that was saved in format ``version``, in the current format."""
    steps = _from_version_1, _from_version_2, _from_version_3, _from_version_4
    for step in steps[version - 1 :]:
        state = step(state)
    return state


def _from_version_4(state: dict[str, Any]) -> dict[str, Any]:
    """Convert format 4 to 5, with None for the fields that format 4 did not record."""
    for fit in state.get("fits", [state]):
        fit["checks"] = None
        if "power" in fit:
            fit["power"]["conditions"] = None
        for finding in fit["findings"] or []:
            finding |= dict.fromkeys(["condition_p_values", "moment_interval"])
    return state


def _from_version_3(state: dict[str, Any]) -> dict[str, Any]:
    """Convert format 3 to 4, with None for the fields that format 3 did not record.

    Format 3 stored each condition of a change in power in a blank Evoked, which is
    unpacked here.
    """
    for fit in state.get("fits", [state]):
        fit["sources"]["template"] = (
            from_text(fit["sources"]["subject"]) in AVERAGE_SUBJECTS
        )
        fit["absence"] = fit["sides"] = fit["trial_whitener"] = None
        if "power" in fit:
            for condition in fit["conditions"]:
                blank = condition.pop("evoked")
                condition |= blank | {"name": blank["comment"]}
    return state


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """Convert format 2 to 3, with None for twins, ocular artefacts and other new fields."""
    for finding in state["findings"] or []:
        finding |= finding.pop("basin") | {"twin": None, "undecided": None}
    if state["noise"]:
        state["noise"] = json.dumps(json.loads(state["noise"]) | {"eyes": None})
    state["sources"]["to_scanner"] = None
    unknown = {
        "cap": None,
        "steps": to_text(None),
        "n_candidates": None,
        "focused": False,
    }
    return {"version": "0.2.0"} | state | unknown


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Convert format 1 to 2: add None for new fields, and repair wrongly saved values."""
    params = state["params"]
    if "debias" in params:  # The only boolean option may have been saved as a number.
        params["debias"] = bool(params["debias"])
    if params.get("time_rank") == 0:  # No component rose above the noise.
        params["time_rank"] = "auto"
    for evoked in (condition["evoked"] for condition in state["conditions"]):
        info = mne.Info.from_json_dict(json.loads(evoked["info"]))
        # Format 1 saved only a printed excerpt of the cross-talk matrix, which is useless.
        for step in info["proc_history"]:
            step.get("max_info", {}).get("sss_ctc", {}).pop("decoupler", None)
        evoked |= {"info": to_text(info), "comment": to_text(evoked["comment"])}
    state["sources"] |= {"subject": to_text(state["sources"]["subject"]), "poles": None}
    return state | {
        "params": to_text(params),
        "noise": None,
        "findings": None,
        "version": "0.1.0",
    }
