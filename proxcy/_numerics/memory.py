"""How much memory a solve may take."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# Bytes of X that a solve may always copy for speed: less than Python and its libraries take.
SMALL_COPY = 4e7
# By the type of a control group's file system: version 1, then version 2.
LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _own_groups(root: Path) -> dict[str, str]:
    """The paths of the control groups that govern this process's memory, by file system type."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = group
        elif "memory" in controllers.split(","):
            groups["cgroup"] = group
    return groups


def _group_mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """The type of each mount of control groups, the group at its top, and its folder."""
    yield "cgroup", "/", "/sys/fs/cgroup/memory"
    yield "cgroup2", "/", "/sys/fs/cgroup"
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, source = line.partition(" - ")
        if (kind := source.partition(" ")[0]) in LIMIT_FILES:
            # A backslash, which systemd puts in the names of groups, is written in octal.
            top, folder = (field.replace(r"\134", "\\") for field in mount.split()[3:5])
            yield kind, top, folder


def _group_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control group and of those of its ancestors in sight."""
    groups = _own_groups(root)
    for kind, top, folder in _group_mounts(root):
        group = PurePosixPath(groups.get(kind, top))
        if not group.is_relative_to(top):
            continue
        inside = group.relative_to(top)
        for level in (inside, *inside.parents):
            for line in _lines(root / folder.lstrip("/") / level / LIMIT_FILES[kind]):
                if line.isdecimal():  # "max" stands for no limit
                    yield int(line)


@functools.cache
def _installed() -> float:
    sizes = list(_group_limits())
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(sizes, default=16e9)


def limit() -> float:
    """The bytes that this process can have: the machine's, its control group's or its own limit."""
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
