"""Labels that a slip of the keyboard may have split in two, such as USA and usa."""

from collections.abc import Sequence

import pandas as pd

from jaxpanel.data.visible import as_seen
from jaxpanel.errors import DataWarning, Use, warn


def loosely(text: pd.Series) -> pd.Series:
    """The text without its letter case, its width and a full stop at its end."""
    wide = text.str.contains("[^ -~]", na=False).any()
    return (text.str.normalize("NFKC") if wide else text).str.lower().str.rstrip(". ")


def warn_of_twins(
    frame: pd.DataFrame, name: str, keys: Sequence[str], distinct: pd.Index | None = None
) -> None:
    """Warn of two values that are `loosely` the same, unless they share the other `keys`.

    It saves time to give the `distinct` values, if they are known.
    """
    if not isinstance(frame[name].dtype, pd.StringDtype):
        return
    if distinct is None:
        values = as_seen(pd.Series(frame[name].unique()).dropna()).drop_duplicates()
    else:
        values = pd.Series(distinct, dtype=frame[name].dtype)
    if (loose := loosely(values)).equals(values):
        return
    if not (twins := values[loose.duplicated(keep=False)]).size:
        return
    rows = frame.loc[frame[name].isin(twins).to_numpy(), [name, *keys]].drop_duplicates()
    rows[name] = loosely(rows[name])
    if not rows.duplicated().any():
        one, other = twins[loose == loose[twins.index[0]]].iloc[:2]
        text = f"{name!r} holds both {one!r} and {other!r}, which count as two."
        warn(DataWarning(f"{text} If they are one, spell them alike.", use=Use.IF_MEANT))
