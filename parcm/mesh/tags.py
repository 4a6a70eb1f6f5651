"""Named or numbered groups of cells, facets, lines and points."""

import unicodedata
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from parcm.basics.arrays import Bools, Ints
from parcm.errors import InputError, unknown
from parcm.readers.raw import Tag

TagKey: TypeAlias = str | int  # a tag's name or number, as users give it
_FIRST_ID = 1 << 40  # beyond the numbers in any file


@dataclass(frozen=True)
class Tags:
    """A mesh's tags. An entity may have several, so it carries a mark: an index into `marks`."""

    tags: tuple[Tag, ...] = ()
    marks: tuple[tuple[int, ...], ...] = ((),)  # each mark's tags; mark 0 has none

    def find(self, key: str | int, dims: range, what: str) -> int:
        """The index of the tag with this name or number. Of several, that of the highest dimension."""
        text = _normalised(str(key))
        candidates = sorted((t for t in self.tags if t.dim in dims), key=lambda tag: -tag.dim)
        matches = [t for t in candidates if t.name is not None and _normalised(t.name) == text]
        if not matches:
            matches = [t for t in candidates if t.number is not None and str(t.number) == text]
        if not matches:
            error = unknown(what, text, [str(tag) for tag in candidates])
            if any(text in (str(tag), str(tag.number)) for tag in self.tags):
                raise InputError(f"{error} (The mesh's '{text}' has another dimension.)")
            raise error
        if matches[0].loose:
            raise InputError(
                f"{matches[0].loose} members of the tag '{text}' are not faces of any cell. "
                "Embed them in the surface or volume before meshing."
            )
        return self.tags.index(matches[0])

    def id_of(self, key: TagKey) -> int:
        """A whole number that stands for a name, in any dimension."""
        return _FIRST_ID + self.find(key, range(max((tag.dim for tag in self.tags), default=0) + 1), "tag")

    def key_of(self, given: TagKey) -> str:
        """The name that an `id_of` stands for. Any other key stands for itself."""
        if isinstance(given, int) and 0 <= given - _FIRST_ID < len(self.tags):
            return str(self.tags[given - _FIRST_ID])
        return str(given)

    def carrying(self, tag: int) -> Bools:
        """For each mark, whether it includes the tag."""
        return np.array([tag in members for members in self.marks])

    def choose(self, chosen: list[int], same: list[list[bool]], what: str) -> Ints:
        """For each mark, which of the `chosen` tags applies, or -1.

        Where tags overlap, one that lies inside the others wins. Otherwise they must mean the same:
        same[i][j] says whether chosen[i] and chosen[j] do.
        """
        carrying = np.array([self.carrying(tag) for tag in chosen]).reshape(len(chosen), len(self.marks))
        inside = (carrying[:, None] <= carrying).all(axis=2)
        winners = np.full(len(self.marks), -1)
        for mark, present in enumerate(carrying.T):
            rivals = np.flatnonzero(present)
            innermost = [i for i in rivals if not any(inside[j, i] and not inside[i, j] for j in rivals)]
            for other in innermost[1:]:
                if not same[innermost[0]][other]:
                    first, second = (self.tags[chosen[i]] for i in (innermost[0], other))
                    raise InputError(
                        f"the tags '{first}' and '{second}' overlap but have different {what}. "
                        "Give the common part a tag of its own, or drop one of them."
                    )
            winners[mark] = innermost[0] if innermost else -1
        return winners


def _normalised(name: str) -> str:
    """Accents are stored composed on some systems and decomposed on others."""
    return unicodedata.normalize("NFC", name.strip())
