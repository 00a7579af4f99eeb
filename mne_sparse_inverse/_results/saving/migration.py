"""Bring what an earlier format saved up to date."""

import json
from typing import Any

import mne

from ..._anatomy.bundled import AVERAGES
from .codec import from_text, to_text


def migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    for step in (_from_version_1, _from_version_2, _from_version_3)[version - 1 :]:
        state = step(state)
    return state


def _from_version_3(state: dict[str, Any]) -> dict[str, Any]:
    """Give None for what is new, and take a change in power out of its blank Evoked."""
    for fit in state.get("fits", [state]):
        fit["sources"]["template"] = from_text(fit["sources"]["subject"]) in AVERAGES
        fit["absence"] = fit["sides"] = fit["trial_whitener"] = None
        for condition in fit["conditions"] if "power" in fit else []:
            blank = condition.pop("evoked")
            condition |= blank | {"name": blank["comment"]}
    return state


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """Give None for the twins, the eyes and all else that was not recorded."""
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
    """Give None for what the file never held, and mend what it held wrongly."""
    params = state["params"]
    if "debias" in params:  # the only flag, which may have become a number
        params["debias"] = bool(params["debias"])
    if params.get("time_rank") == 0:  # nothing rose above the noise
        params["time_rank"] = "auto"
    for evoked in (condition["evoked"] for condition in state["conditions"]):
        info = mne.Info.from_json_dict(json.loads(evoked["info"]))
        # The cross-talk matrix became an excerpt in words.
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
