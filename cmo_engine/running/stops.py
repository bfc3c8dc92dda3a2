"""Why a run ended, in words. A worker needs these without loading the solver."""

from cmo_engine.spec.result import Result

STOPS = {
    "converged": "",
    "t_end": "The run reached t_end.",
    "max_steps": "The run reached max_steps.",
    "time_limit": "The run reached its time limit.",
    "cancelled": "The run was cancelled.",
    "diverged": "The run diverged.",
    "stalled": "The run stalled.",
    "undefined": "The run stopped where a function or its slope is undefined.",
}
ADVICE = {
    "t_end": "To go further, raise t_end or leave it out.",
    "max_steps": "Raise stop.max_steps, or warm-start from this job.",
    "time_limit": "Raise stop.time_limit, or warm-start from this job.",
    "diverged": "The best value may be approached but never attained. Add bounds.",
    "stalled": "Try another start, state the domain of any root as a constraint, and check for kinks, jumps and poles.",
    "undefined": "Give a start and bounds that keep every function inside its domain.",
}


def as_cancelled(interim: Result) -> Result:
    if interim.stop_reason != "time_limit":  # the run had ended, and only its explanation was stopped
        return interim
    text = interim.message.replace(STOPS["time_limit"], STOPS["cancelled"]).replace(ADVICE["time_limit"], "")
    return interim.model_copy(update={"stop_reason": "cancelled", "message": text.strip()})
