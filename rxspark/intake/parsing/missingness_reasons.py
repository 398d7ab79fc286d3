"""Why a past visit has no future outcome."""

import re

from rxspark.method.labels import label_key

TOO_RECENT, DIED, LEFT, NOT_MEASURED, OTHER = "too_recent", "died", "left", "not_measured", "other"
_WORDS = {
    DIED: r"died|dead|death|deceased|expired|passed away",
    LEFT: r"left|lost|withdr|drop ?(ped ?)?out|moved|disenrol",
    TOO_RECENT: r"too (?:recent|soon|early)|recent$|pending|not (?:yet|due)|administrative",
    NOT_MEASURED: r"measured|missed|not done|no reading",
}


def reason_for_loss(written: str | None) -> str | None:
    """A user's own words become one of five reasons, so that no free text reaches a log or a report."""
    if written is None:
        return None
    words = re.sub(r"[_-]", " ", label_key(written))
    return next((reason for reason, pattern in _WORDS.items() if re.search(rf"\b(?:{pattern})", words)), OTHER)
