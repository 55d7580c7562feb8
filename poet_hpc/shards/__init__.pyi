from .format import MANIFEST as MANIFEST, MISSING as MISSING, STATIC as STATIC, read_manifest as read_manifest
from .packer import (
    PLAN as PLAN,
    changes_of_plan as changes_of_plan,
    check_scored_years as check_scored_years,
    pack as pack,
    plan_of as plan_of,
    read_plan as read_plan,
    scored_members as scored_members,
)
from .reader import ShardSet as ShardSet
from .splits import (
    open_shards as open_shards,
    seen_dates as seen_dates,
    start_years as start_years,
    touching_fold as touching_fold,
)
