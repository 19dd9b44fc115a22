"""How much one server takes on. docs/operations.md explains each limit."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

from graphslam.model.errors import InputError
from graphslam_services.refusals import Refusal


@dataclass(frozen=True)
class Limits:
    maps: int = 100_000
    map_bytes: int = 2**30
    robots: int = 2_000
    streams: int = 4_000
    jobs: int = 1_000
    requests_per_s: int = 20_000
    solve_s: int = 3_600
    idle_s: int = 300
    stall_s: int = 15
    update_s: int = 1_800

    @classmethod
    def parse(cls, settings: Iterable[str]) -> "Limits":
        """Read settings of the form NAME=VALUE."""
        names, given = [field.name for field in fields(cls)], {}
        for setting in settings:
            name, _, value = setting.partition("=")
            if name not in names or not value.isdecimal() or int(value) < 1:
                raise InputError(
                    f"--limit is {setting!r}; write NAME=N, with N above 0 and a name among "
                    + ", ".join(names)
                )
            given[name] = int(value)
        return cls(**given)

    def check(self, name: str, amount: float) -> None:
        if amount > getattr(self, name):
            raise self.refusal(name)

    def refusal(self, name: str) -> Refusal:
        """A limit that frees itself has a reason of its own, so that clients try again."""
        message = (
            f"this is past the server's limit {name}={getattr(self, name)}; "
            f"ask for less, or serve with a higher --limit {name}=N"
        )
        reason = "BUSY" if name in ("streams", "requests_per_s") else "LIMIT"
        return Refusal("RESOURCE_EXHAUSTED", reason, message)
