"""What the fields that name files, `drive` and `drivers`, have in common."""

import warnings
from typing import Any, Self


class Checksummed:
    """A file's content, read once and shared by all envs. Two are equal if their checksums are.

    A pickle holds the numbers, so a worker needs no file. A stored config holds `stored()`.
    """

    source: Any
    checksum: str

    def stored(self) -> dict[str, Any]:
        return {"source": self.source, "sha256": self.checksum}

    def warn_if_changed(self, field: str, stored_checksum: object) -> None:
        if self.source and stored_checksum != self.checksum:
            warnings.warn(
                f"{field}: {self.source} has changed since these fields were stored. Its present "
                "content is used.",
                stacklevel=1,
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<{self.source}, sha256 {self.checksum[:12]}>"
