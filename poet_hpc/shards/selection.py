"""The shards, and the starts among them, that a config trains and validates on."""

from poet_hpc.config.run import Config, differences
from poet_hpc.errors import UserError, some_of
from poet_hpc.shards.reader import ShardSet


def open_shards(config: Config) -> ShardSet:
    shards = ShardSet(config.data.shards)
    if changes := differences(shards.manifest.recipe, config.data.recipe(), "data."):
        raise UserError(
            f"The shards in {shards.folder} were packed from another config: {some_of(changes)}. "
            "Restore those keys, or set data.shards to a new folder and run `poet-hpc pack`."
        )
    return shards
