"""Every migration of stored data. A reader calls one of these, and then sees only today's format."""

from typing import Any

Record = dict[str, Any]

# The detectors that results up to version 3 could name. Any other was a user's own.
_BUILT_IN = (
    "l2box unfolded zf mmse ocd-box admin admm ps-admm kbest search taser sphere ep vamp oampnet receiver "
    "sionna-lmmse sionna-ep sionna-kbest sionna-mmse-pic"
)


def sweep_settings(settings: Record, version: int) -> Record:
    """The settings of a result file."""
    link, detectors = settings.get("link"), settings.get("detectors")
    if version >= 4 or not (isinstance(link, dict) and isinstance(detectors, dict)):  # the reader refuses the latter
        return settings
    if version == 1:
        settings |= {"axis": "snr", "code": None, "passes": 1, "target_bler": None, "by_layer": False}
    # Version 1 left an estimation error out of the noise that it told detectors, and so did all that continued it.
    if not settings.pop("fair_noise", version > 1) and link.get("estimation_error") is not None:
        link["unstated_error"] = True
    if isinstance(link.get("channel_site"), dict):
        link["channel_site"].setdefault("spec_version", "19.2")
    # The search was rewritten for version 3. A sweep that was begun before that ran with Numba.
    search_revision = 2 if version == 3 and "numba" not in str(settings.get("earlier_versions")) else 1
    for detector in detectors.values():
        if algorithm := _algorithm(detector, search_revision):
            detector["algorithm"] = algorithm
    return settings


def _algorithm(detector: Any, search_revision: int) -> str | None:
    """The fingerprint that a detector of version 3 or less would have had. None for a user's code."""
    match detector:
        case {"kind": "receiver", "detector": inner}:
            inside = _algorithm(inner, search_revision)
            return inside and f"receiver revision 1, around {inside}"
        case {"kind": kind, "options": dict(options)} if kind in _BUILT_IN.split():
            return f"{kind} revision {search_revision if kind == 'search' or options.get('search') else 1}"
    return None
