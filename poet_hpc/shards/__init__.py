"""The HDF5 files that training reads: their format, the packer that writes them, and their reader.

Packing decodes the centre's files once, so that an epoch reads only the maps that it needs, at the disk's speed.
"""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.shards.format import MANIFEST, MISSING, STATIC, read_manifest
    from poet_hpc.shards.packer import (
        PLAN,
        changes_of_plan,
        check_scored_years,
        pack,
        plan_of,
        read_plan,
        scored_members,
    )
    from poet_hpc.shards.reader import ShardSet
    from poet_hpc.shards.selection import open_shards, seen_dates
    from poet_hpc.shards.splits import start_years, touching_fold
else:
    __getattr__ = on_first_use(__name__)
