"""Bringing what earlier releases stored to the present format."""

import math
from typing import Any

Document = dict[str, Any]


def earlier_widths(last: float) -> list[float]:
    """The widths of a smooth maximum with which earlier files of format 2 may have been probed.

    They took that of their last cycle, and the state holds that of the next.
    """
    return [*(0.3 / 3**cycle for cycle in range(1, 12)), last]


class _EntryOfFormat2(dict[str, Any]):
    """A constraint's entry. It equals the stored one, and derives the verdict that this lacks."""

    def __missing__(self, key: str) -> str:
        if key != "verdict":
            raise KeyError(key)
        if self["satisfied"]:
            return "holds"
        return "undecided" if math.isnan(self["value"]) else "fails"


def current_summary(summary: Document) -> Document:
    """The keys of `result.json`. Format 1 had no constraints, gap or cost's bias, and format 2 no penalty."""
    summary = {"gap": None, "cost_bias": None, "constraints": {}, "penalty": None} | summary
    if summary["format"] == 2:
        summary["constraints"] = {
            name: _EntryOfFormat2(entry) for name, entry in summary["constraints"].items()
        }
    return summary


def current_state(checkpoint: Document) -> Document:
    """The state in a checkpoint. Format 1 kept too little of the last step to judge it by.

    Formats 1 and 2 kept no secants, so the next round learns them anew.
    """
    state = checkpoint["state"]
    if checkpoint["format"] == 1:
        kept = ("control", "level", "cycles", "draws", "start_norm", "work", "seconds")
        return {name: state[name] for name in kept} | {"step": None}
    if checkpoint["format"] == 2:
        step = state["step"] and {
            **{name: state["step"][name] for name in ("start", "saving", "solved")},
            "optimism": None,
            "failures": state["step"]["endless"],
        }
        return {name: value for name, value in state.items() if name != "penalties"} | {"step": step}
    return state
