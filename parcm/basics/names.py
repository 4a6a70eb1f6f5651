"""Names that users type, shared by the library and the commands."""

ELSEWHERE = "*"  # in a mapping from tags, the key for everything that no other key names


def axis_names(dim: int) -> list[str]:
    return [*"xyzw", *(f"x{axis}" for axis in range(4, dim))][:dim]
