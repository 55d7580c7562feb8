import pytest

from poet_hpc.ingest import identify_files, would_be_read

SOURCES = ["in [1]", "in [1]/*.nc", "in [1]/**/*.nc", "in [1]/a*", "in [1]/*/a.nc", "**/a.nc", "i*", "in [1]/a.nc"]
OUTPUTS = ["b.nc", "in [1]/b.nc", "in [1]/.b.nc", "in [1]/new/a.nc", "in [1]/all/b.nc", "in [1]/x/y/a.nc", "out/a.nc"]


@pytest.mark.parametrize("output", OUTPUTS)
def test_would_be_read_foresees_what_is_found_once_the_file_is_there(tmp_path, output):
    for name in ("in [1]/a.nc", "in [1]/old/a.nc"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    sources, path = [str(tmp_path / source) for source in SOURCES], tmp_path / output
    foreseen = [would_be_read(path, source) for source in sources]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    assert foreseen == [path in identify_files([source]) for source in sources]
