"""How much memory a solve may take."""

import functools
import os


@functools.cache
def _installed() -> float:
    sizes = []
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                sizes.append(int(file.read()))
        except (OSError, ValueError):
            continue
    return min(sizes, default=16e9)


def limit() -> float:
    """The bytes that this process can have: the machine's, its container's or its own limit."""
    try:
        import resource
    except ImportError:
        return _installed()
    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([_installed(), *(cap for cap in caps if cap > 0)])


def fits(size: float) -> bool:
    """Whether a workspace of `size` bytes leaves half of the memory for everything else."""
    return size < 1e7 or size <= limit() / 2


def require(size: float, what: str, fix: str) -> None:
    """Refuse at once a workspace that does not fit, rather than be killed while filling it."""
    if not fits(size):
        raise MemoryError(
            f"{what} needs about {size / 1e9:.3g} GB, and at most half of the "
            f"{limit() / 1e9:.3g} GB that this process can have is used for that. {fix}"
        )
