"""Bringing what earlier releases stored to the present format."""

from typing import Any

Document = dict[str, Any]


def earlier_widths(last: float) -> list[float]:
    """The widths of a smooth maximum with which earlier files of format 2 may have been probed.

    They took that of their last cycle, and the state holds that of the next.
    """
    return [*(0.3 / 3**cycle for cycle in range(1, 12)), last]


def current_summary(summary: Document) -> Document:
    """That of `result.json`. Format 1 had no constraints, and no estimate of the gap or the cost's bias."""
    return {"gap": None, "cost_bias": None, "constraints": {}} | summary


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
