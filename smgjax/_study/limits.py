"""How large a study may be. Each limit is checked before anything of that size is made."""

from typing import NamedTuple


class Limit(NamedTuple):
    most: int
    counted: str
    remedy: str

    def check(self, count: int) -> int:
        """`count`, if it is within the limit."""
        if count > self.most:
            raise ValueError(
                f"A study has at most {self.most:,} {self.counted}, and this one would have "
                f"at least {count:,}. {self.remedy}"
            )
        return count


# Each setting is an algorithm, built in Python and kept, with a step size for each of its steps.
SETTINGS = Limit(10**5, "settings", "Give vary fewer values, or make several studies.")
STEPS = Limit(10**9, "steps over all its settings", "Lower steps, or give vary fewer values.")
# At the default 21 measurements, so many runs are within `ROWS`: a table of some 5 GB.
RUNS = Limit(10**6, "runs", "Lower seeds, or give vary fewer values.")
MEASUREMENTS = Limit(10**6, "measurements of a run", "Space them wider with every, or lower steps.")
ROWS = Limit(5 * 10**7, "rows", "Space them wider with every, or lower steps or seeds.")
