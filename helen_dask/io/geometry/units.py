"""Units of length on the ground."""

_METRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1e3),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("us survey foot", "us feet"), 1200 / 3937),
    "yard": 0.9144,
    "mile": 1609.344,
    "nautical mile": 1852.0,
}


def metres_in(unit: str) -> float | None:
    return _METRES.get(unit.strip().lower().replace("_", " ").removesuffix("s"))
