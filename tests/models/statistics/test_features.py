import numpy as np
import pytest
import torch
from scipy import ndimage, stats

from poet_hpc import UserError
from poet_hpc.config.model import ModelConfig
from poet_hpc.models import ModelSpec, build_model
from poet_hpc.models.statistical import log_transformed
from poet_hpc.models.statistics.calendar import Calendar, day_of_year
from poet_hpc.models.statistics.insolation import insolation
from poet_hpc.models.statistics.noise import CorrelatedNoise, noise_keys, white_noise
from poet_hpc.models.statistics.spatial_filter import SpatialFilter
from poet_hpc.shards.format import read_manifest

LATITUDE, LONGITUDE = np.arange(89.0, -90, -2).tolist(), np.arange(0.0, 360, 10).tolist()


def sunlight(first, last):
    return insolation(np.array([[first, last]], "datetime64[s]"), LATITUDE, LONGITUDE)[0]


def test_the_earth_gets_a_quarter_of_the_solar_constant():
    year = sunlight("2001-01-01", "2002-01-01")[:, 0]
    assert np.average(year, weights=np.cos(np.deg2rad(LATITUDE))) == pytest.approx(0.25, rel=1e-3)


def test_the_pole_at_midsummer_gets_the_textbook_value():
    week = 1361 * sunlight("2001-06-18", "2001-06-25")[:, 0]
    assert week[0] == pytest.approx(524, abs=3)
    assert week[-1] == 0


def test_instants_follow_the_sun_and_average_to_the_day():
    noon = sunlight("2001-03-20T06", "2001-03-20T06")
    assert LONGITUDE[noon[45].argmax()] == 90
    halves = sunlight("2001-03-20T00", "2001-03-20T12") + sunlight("2001-03-20T12", "2001-03-21T00")
    np.testing.assert_allclose(halves / 2 - sunlight("2001-03-20", "2001-03-21"), 0, atol=2e-3)


def test_the_papers_input_noise_has_unit_variance_varies_in_space_and_is_not_shared(project):
    starts, schema = (
        np.array(["1959-01-01", "2001-01-01"], "datetime64[s]"),
        read_manifest(project.folder / "shards").data,
    )
    calendar, config = Calendar.of(starts, trend=False), ModelConfig(anomaly=False)
    paper = build_model(ModelSpec(model=config, data=schema, calendar=calendar, seed=0, training_members=2))
    periods, (ids, leads) = (
        np.tile(starts[:, None, None], (1, 3, 2)),
        (np.tile(np.arange(n), (2, 1)) for n in (2000, 3)),
    )
    fields = paper.noise_planes(paper.make_batch(torch.zeros(2, 2000), starts, periods, ids, leads, [0])).numpy()
    np.testing.assert_allclose(fields.var(axis=(0, 1)), 1, atol=0.1)
    point = fields[:, :, 0, 0, 3]
    for other in (point[1, :, 0], np.roll(point[0, :, 0], 1), point[0, :, 4]):
        assert abs(np.corrcoef(point[0, :, 0], other)[0, 1]) < 0.07


def test_only_precipitation_is_transformed(project):
    schema = read_manifest(project.folder / "shards").data
    fields = torch.rand(2, 4, 3, 3)
    transformed, epsilon = log_transformed(fields, schema), schema.fields[3].log_epsilon
    assert torch.equal(transformed[:, :3], fields[:, :3])
    torch.testing.assert_close(transformed[:, 3], (fields[:, 3] + epsilon).log() - np.log(epsilon))


def test_leap_years_do_not_shift_a_start_day():
    assert day_of_year(np.array(["1959-03-01", "2004-03-01", "2004-12-31"], "datetime64[s]")).tolist() == [59, 59, 364]


def test_starts_that_training_never_came_near_are_named():
    calendar = Calendar.of(np.array([f"{year}-01-05" for year in range(2000, 2010)], "datetime64[s]"), trend=True)
    assert (calendar.harmonics, calendar.trend) == (0, True)
    assert calendar.warnings(np.array(["2012-12-30"], "datetime64[s]")) == []
    season, years = calendar.warnings(np.array(["2012-07-01", "2040-01-05"], "datetime64[s]"))
    assert "2012-07-01 lie in a season" in season
    assert "2040-01-05 lie more than 10 years" in years


@pytest.mark.parametrize(
    ("days", "monthly", "known", "unknown"),
    [
        (["05-01"], False, ["04-25", "05-08"], ["05-10", "11-01"]),
        (["05-01"], True, ["05-01", "05-21"], ["04-30", "06-01"]),
        (["11-01", "12-01", "01-01"], False, ["11-16", "12-31", "01-06"], ["01-20", "10-15"]),
    ],
)
def test_a_season_that_the_record_cannot_speak_for_is_refused(days, monthly, known, unknown):
    def dates(years, days):
        return np.array([f"{year}-{day}" for year in years for day in days], "datetime64[s]")

    calendar = Calendar.of(dates(range(2000, 2010), days), trend=False, monthly=monthly)
    calendar.refuse_unknown_season(dates([2012], known))
    for day in unknown:
        with pytest.raises(UserError, match=f"2012-{day} lies in a season that training never saw.*start days"):
            calendar.refuse_unknown_season(dates([2012], [day]))


def test_white_noise_is_normal_and_follows_from_the_seed_the_start_the_member_and_the_draw():
    starts, ids = np.array(["1959-01-01", "2001-01-01"], "datetime64[s]"), np.array([[0, 1, 7]] * 2)
    white = white_noise(noise_keys([3], starts, ids, 2), (3, 3333)).flatten(2)
    assert stats.kstest(white.flatten(), "norm").pvalue > 0.01
    rows = torch.cat(
        [white.flatten(0, 1), white_noise(noise_keys([4], starts, ids, 2), (9999,))[0], white[0].roll(1, 1)]
    )
    np.testing.assert_allclose(np.corrcoef(rows), np.eye(len(rows)), atol=0.045)
    alone = white_noise(noise_keys([3], starts[1:], ids[1:, 2:], 1), (3, 3333))
    assert torch.equal(alone.flatten(), white[1, 4])


def test_each_scale_of_noise_has_unit_variance_and_its_own_memory(project):
    noise = CorrelatedNoise(read_manifest(project.folder / "shards").data.places, design=3)
    white = torch.randn(1, 4000, 3, noise.knots, generator=torch.Generator().manual_seed(0))
    memories = torch.linspace(0, 0.8, len(noise.scales))
    by_scale = noise.by_scale(white, torch.arange(3)[None], torch.ones_like(memories), memories.atanh() / 10)
    fields = [field[0].numpy() for field in by_scale]
    for field, memory in zip(fields, memories.tolist(), strict=True):
        np.testing.assert_allclose(field.var(0), 1, atol=0.1)
        np.testing.assert_allclose(np.corrcoef(field[:, :, 3, 3].T)[0], [1, memory, memory**2], atol=0.05)
    neighbours = [np.corrcoef(field[:, 0, 3, 3], field[:, 0, 3, 4])[0, 1] for field in fields]
    assert neighbours == sorted(neighbours)
    assert (neighbours[0], neighbours[-1]) == pytest.approx((0, 1), abs=0.05)


def test_the_filter_is_a_correlation_that_passes_over_missing_points(project):
    spatial = SpatialFilter(read_manifest(project.folder / "shards").data.model_copy(update={"is_global": False}))
    random = np.random.default_rng(0)
    weights, maps = random.dirichlet(np.ones(49)).reshape(7, 7), random.normal(size=(3, 7, 8))
    spatial.load_state_dict({"weights": torch.tensor(weights)}, strict=False)
    ours = spatial(torch.tensor(maps).float(), spatial.usual)
    np.testing.assert_allclose(ours, ndimage.correlate(maps, weights[None], mode="nearest"), atol=1e-5)
    level = torch.full((3, 7, 8), 5.0).index_fill_(-1, torch.tensor([2]), torch.nan)
    torch.testing.assert_close(spatial(level, spatial.usual), level, equal_nan=True)
