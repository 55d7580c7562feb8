import subprocess
import sys

import numpy as np
import pytest

from poet_hpc.reports.maps import coastlines, draw_maps, draw_members
from poet_hpc.verification.scoring import score
from tests.verification.ensembles import World, start_dates


@pytest.mark.parametrize("turn", [0, 360])
def test_the_coast_passes_cartagena_in_either_longitude_convention(turn):
    line = coastlines(turn - 78.0, turn - 72.0, 8.0, 12.0)
    assert np.nanmin(np.hypot(*(line - [turn - 75.55, 10.42]).T)) < 0.1


def test_no_coast_runs_across_a_global_map_or_down_to_the_pole():
    steps = np.abs(np.diff(coastlines(0.0, 360.0, -90.0, 90.0), axis=0))
    assert np.nanmax(steps[:, 0]) < 60
    assert np.nanmax(steps[:, 1]) < 15


def test_dots_mark_the_points_that_changed():
    world = World(start_dates(6), leads=1)
    raw = world.ensemble(9)
    new = raw.copy()
    new.loc[{"latitude": 25, "longitude": 20}] += 5
    figure = draw_maps(score({"new": new, "raw": raw}, world.observations, reference="raw"), "new")
    dots = [line.get_xydata() for line in figure.axes[0].lines if line.get_marker() == "o"]
    assert np.concatenate(dots).tolist() == [[20, 25]]


def test_crps_imports_no_heavy_library():
    code = "import sys, poet_hpc.scores.crps; assert not {'xarray', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("latitude", "longitude"), [((60, -60), (0, 1)), ((1, 0), (0, 120, 240)), ((50, 40), (0, 10))])
def test_all_text_of_a_map_lies_within_its_figure(latitude, longitude):
    world = World(start_dates(3), leads=1, latitude=latitude, longitude=longitude)
    label = "a forecast with a name that needs several lines " * 3
    scores = score({label: world.ensemble(3), "raw": world.ensemble(3)}, world.observations, reference="raw")
    figure = draw_maps(scores, label)
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all()


def test_a_single_forecast_gets_no_panels_for_members_that_it_lacks():
    world = World(start_dates(3))
    figure = draw_members(score({"model": world.ensemble(3), "raw": world.ensemble(1)}, world.observations))
    titles = [axis.get_title("left") for axis in figure.axes if axis.get_visible()]
    assert (titles.count("Member 1"), titles.count("Member 2")) == (2, 1)
