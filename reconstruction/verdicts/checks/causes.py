"""The faults by name. A name explains a refusal, and never decides one."""

SHARED = "no shared dead time"
RATIO = "fixed splitting ratio"
PARALYSIS = "no paralysis"
CABLE = "no late cable"
CROSSTALK = "no late cross-talk"
GUARD = "guard long enough"
STRAYS = "no stray light"
HERALD = "no cross-talk into the herald"  # for heralded counts only
CONTROL = "control run"  # only where there is one

# What each check says where the second grade backs it.
EXCLUDED = {
    SHARED: "coincidences are missing at every delay between the clicks",
    RATIO: "pairs within a side are missing too",
    PARALYSIS: "neighbouring pulses lack far fewer coincidences",
    CABLE: "no other lag is as low as lag 0",
    CROSSTALK: "lag 0 lies below the lowest other lag, which no echo raises",
    GUARD: "a detector's memory would show at other lags, and none is as low as lag 0",
    STRAYS: "the tags inside the windows are antibunched by themselves",
}
BETWEEN_PULSES = (PARALYSIS, CABLE, CROSSTALK, GUARD)
MISALIGNED = "the coincidences stand out at another lag; shift the bins as the warning says"
SHARED_REMEDY = (
    "record each detector on an independent input, not through a router, and give each its own "
    "bias supply; a lower rate does not help"
)
_OF_CLASS = {
    SHARED: f"A dead time or a loss of efficiency shared between the channels does that; {SHARED_REMEDY}",
    RATIO: (
        "So some pairs of detectors click together more often than others, as when the splitting "
        "ratio changes from pulse to pulse, or some channels share a dead time; put a polariser "
        "before the splitters, or take more pulses"
    ),
    STRAYS: (
        "Steady light can interfere in the loops or paralyse a detector; block it, or check the bins"
    ),
}


def spared_class(check: str, words: str, own: float, others: float) -> str:
    return (
        f"the pairs of clicks {words} are {own:.3g} times as common as expected, and the others "
        f"{others:.3g} times. {_OF_CLASS[check]}"
    )


def short_guard(dead_ns: float, guard_ns: float) -> str:
    return (
        f"a detector clicks too seldom {dead_ns:.4g} ns after a click, so its dead time or "
        f"recovery is longer than the guard of {guard_ns:.4g} ns; correct the setup, or give a "
        "longer --guard-ns"
    )
