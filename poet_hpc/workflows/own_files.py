"""What `inspect` says of the files that poet-hpc writes itself."""

from pathlib import Path

from poet_hpc.config.years import format_years
from poet_hpc.errors import some_of
from poet_hpc.fields.contract import Schema
from poet_hpc.fields.wording import in_words
from poet_hpc.shards import MANIFEST, read_manifest


def _data_lines(schema: Schema) -> list[str]:
    rows, columns = schema.grid
    extent = "global" if schema.is_global else "regional"
    grid = (
        f"  grid: {rows} x {columns}, {extent}; latitude {schema.latitude[0]:g} to {schema.latitude[-1]:g}, "
        f"longitude {schema.longitude[0]:g} to {schema.longitude[-1]:g}"
    )
    return [
        f"  target: {schema.target} ({schema.target_field.units})",
        f"  inputs: {', '.join([*(f'{field.name} ({field.units})' for field in schema.fields), *schema.static])}",
        *(
            f"    {field.name}: {line}"
            for field in schema.fields
            if field.description
            for line in in_words(field.description)
        ),
        f"  leads: {some_of([f'{lead:g}' for lead in schema.leads], 12)} {schema.lead_units}; period {schema.period}",
        f"  forecasts: {schema.forecast_places.grid}" if schema.comes_at_places else grid,
        *([f"  results: {schema.observed_places.grid}"] if schema.observed_places else []),
    ]


def _shard_lines(folder: Path) -> list[str]:
    manifest = read_manifest(folder)
    counts = {"of all years": manifest.starts["train"]} if manifest.has_all_years else manifest.starts
    return [
        f"{folder}: {len(manifest.shards)} shards, format version {manifest.format_version}",
        *_data_lines(manifest.data),
        f"  members: {len(manifest.members)} ({some_of(manifest.members)})",
        f"  starts: {', '.join(f'{count} {split}' for split, count in counts.items())}",
    ]


def _model_lines(path: Path) -> list[str]:
    from poet_hpc.models import read_model
    from poet_hpc.training import read_checkpoint

    if path.name.startswith("step-"):
        checkpoint = read_checkpoint(path)
        spec = checkpoint.spec
        what = f"a checkpoint at step {checkpoint.progress.steps} of a model"
    else:
        spec = read_model(path).spec
        what = "a model"
    form = spec.model.model_dump(exclude={"kind"}) if spec.model.is_network else {"trend": spec.model.trend}
    return [
        f"{path}: {what} of kind {spec.model.kind} ({', '.join(f'{key}: {value}' for key, value in form.items())})",
        *_data_lines(spec.data),
        f"  trained on: {spec.training_members} members; years {format_years(spec.calendar.years)}",
        f"  provenance: {', '.join(f'{key} {value}' for key, value in spec.provenance.items() if value is not None)}",
    ]


def describe_own_file(path: Path) -> list[str]:
    """Lines about shards, a model, a run directory or a checkpoint; none for anything else."""
    folder = path if path.is_dir() else path.parent
    if (path == folder or path.suffix in (".h5", ".json")) and any(
        (folder / name).exists() for name in (MANIFEST, "plan.json")
    ):
        return _shard_lines(folder)
    if path.suffix == ".safetensors" or (path / "model.safetensors").exists():
        return _model_lines(path)
    return []
