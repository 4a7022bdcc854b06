"""Where in an AnnData a step finds its counts, its samples and its coordinates."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Places:
    """``None`` is X for the counts. For the other two it is whatever the last step used."""

    layer: str | None = None
    library_key: str | None = None
    spatial_key: str | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Places":
        return cls(*(settings.get(field.name) for field in fields(cls)))

    def or_else(self, other: "Places") -> "Places":
        """These places, and ``other``'s for those that are not given."""
        return Places.of(other.keywords | self.given)

    @property
    def keywords(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def given(self) -> dict[str, str]:
        return {name: value for name, value in self.keywords.items() if value is not None}
