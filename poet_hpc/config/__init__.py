"""Typed settings, and the YAML files and KEY=VALUE overrides that they come from.

`run` is the whole config. `data`, `reading`, `model` and `training` are its sections, `documents` reads YAML, and
`years` reads start years as people write them. Other folders may import any module here.
"""
