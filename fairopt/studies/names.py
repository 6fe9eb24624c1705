"""The field's words for the labels that fairopt makes from its own classes."""

import re

_NAMES = {
    "MaxSum": "Max-sum",
    "ProportionalFair": "Proportional fair",
    "HarmonicMean": "Harmonic mean",
    "MaxMin": "Max-min",
    "Leximin": "Leximin",
    "EnergyEfficiency": "Energy efficiency",
    "AlphaFair": "α-fair",
    "CakeCut": "Max-min/max-sum split",
    "TriStage": "Tri-stage",
    "Fairest": "Fairest",
    "FairerThan": "Fairest",
    "ZFDPC": "ZF-DPC",
    "ZF": "ZF",
    "DPC": "DPC",
    "Linear": "Linear",
    "RateSplitting": "Rate splitting",
    "NOMA": "NOMA",
    "Uncertain": "Robust",
    "TimeShared": "Time-shared",
    "AntennaLimits": "Antenna-limited",
    "Pooled": "Pooled",
    "ParallelChannels": "Parallel channels",
    "InterferenceChannels": "Power control",
    "NATIVE": "fairopt's own",
    "GLOBAL": "Global optimum",
    "wmmse": "WMMSE",
    "equal_power": "Equal power",
    "on_estimate": "On an estimate",
}
_PARAMETERS = {
    "alpha": "α",
    "c": "Max-min's share of the power",
    "circuit_power": "Circuit power",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "users": "Users",
    "antennas": "Transmit antennas",
    "rx": "Receive antennas",
    "path_loss_db": "Path loss (dB)",
    "radius": "Cell radius (m)",
    "inner_radius": "Inner radius (m)",
    "exponent": "Path-loss exponent",
    "shadowing_db": "Shadowing (dB)",
    "k_factor": "Rician K-factor (linear)",
    "angular_spread": "Angular spread (degrees)",
    "blocks": "Blocks",
    "error": "Estimation error",
    "samples": "Samples",
    "steps": "Steps",
}
_SETTINGS = {
    r"\balpha=": "α=",
    r"\bsum_rate=": "sum rate=",
    r"\bcircuit_power=": "circuit power=",
    r"\bbeams='(mrt|rzf)'": lambda match: match[1].upper(),
    r"\border='greedy'": "greedy order",
    r"(?<=\d)\.0\b|'": "",
    "=": " = ",
}


def readable(label: str) -> str:
    """Reads "AlphaFair(alpha=2)" as "α-fair (α = 2)". A label of any other form is a user's own."""
    match = re.fullmatch(r"(\w+)(?:\((.*)\))?( #\d+)?", label)
    if not match or match[1] not in _NAMES:
        return label
    name, settings = _NAMES[match[1]], match[2] or ""
    # What a class wraps comes first: a scheme's kind, or the objective whose sum rate is kept.
    if inner := re.fullmatch(r"(reference=)?([A-Z]\w*(?:\(.*\))?)(?:, (.*))?", settings):
        if not inner[1]:
            name, settings = f"{name} {readable(inner[2])}", inner[3] or ""
        elif match[1] == "FairerThan":
            name, settings = f"{name} at the sum rate of {readable(inner[2])}", inner[3] or ""
    for pattern, words in _SETTINGS.items():
        settings = re.sub(pattern, words, settings)  # type: ignore[call-overload]
    return name + (f" ({settings})" if settings else "") + (match[3] or "")


def parameter(settings: list[str]) -> str:
    """The title of an axis along which these settings are equal, and vary."""
    return " = ".join(_PARAMETERS.get(name, name) for name in settings)
