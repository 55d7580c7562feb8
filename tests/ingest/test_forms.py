import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

from poet_hpc.config.reading import ReadOptions
from poet_hpc.ingest import open_forecasts, open_observations, open_static
from tests.ingest.forms import DAY, LONGITUDES, PRECISION, UNITS, Form, forms, reference, write_form
from tests.ingest.paper_form import FIELDS, write_paper_grib


def check_form(form, longitude, folder):
    data = reference(longitude, years=(2001, 2002))
    written = write_form(data, form, folder)
    options = ReadOptions(**written.options)
    own = open_forecasts(written.forecasts, list(UNITS), options)
    np.testing.assert_array_equal(own.init_time, data.daily.init_time)
    assert own.member.values.tolist() == [0, 1, 2]
    assert own.lead.values.tolist() == [168, 336]
    assert own.latitude.values.tolist() == [50, 45, 40]
    assert tuple(own.longitude.values) == longitude
    np.testing.assert_array_equal(own.period_start[:, 1], own.init_time + 7 * DAY)

    converted = open_forecasts(written.forecasts, list(UNITS), options, like=data.like())
    for name, expected in data.weekly.items():
        np.testing.assert_allclose(converted[name], expected, rtol=0, atol=PRECISION[name], err_msg=name)
    observed = open_observations(written.observations, converted.t2m, options)
    np.testing.assert_allclose(observed, data.weekly_observed, rtol=0, atol=PRECISION["t2m"])


@settings(max_examples=12, suppress_health_check=list(HealthCheck))
@given(form=forms(), longitude=st.sampled_from(LONGITUDES))
def test_any_combination_of_forms_reads_the_same(tmp_path_factory, form, longitude):
    check_form(form, longitude, tmp_path_factory.mktemp("form"))


@pytest.mark.parametrize("layout", ["cfgrib", "cds", "s2s", "iri", "cf", "weatherbench"])
def test_each_layout_with_control_apart(tmp_path, layout):
    check_form(Form(layout=layout, split=frozenset({"control"}), accumulated=True), LONGITUDES[0], tmp_path)


def test_the_papers_grib_gives_independent_weekly_means(tmp_path):
    files = write_paper_grib(tmp_path, starts=["2001-01-04"], members=2)
    before = set(tmp_path.iterdir())
    forecasts = open_forecasts(files.forecasts, options=ReadOptions(period="7d"))
    assert dict(forecasts.sizes) == {"init_time": 1, "member": 2, "lead": 6, "latitude": 73, "longitude": 144}
    assert {name: field.units for name, field in forecasts.items()} == {name: it[2] for name, it in FIELDS.items()}
    assert len(forecasts) == 18
    assert forecasts.lead.values.tolist() == [168, 336, 504, 672, 840, 1008]
    np.testing.assert_array_equal(forecasts.init_time, files.starts)
    for name, expected in files.weekly.items():
        np.testing.assert_allclose(forecasts[name], expected, rtol=0, atol=files.precision[name], err_msg=name)
    np.testing.assert_allclose(open_observations(files.observations, forecasts.t2m), files.weekly_observed, atol=1e-4)
    for kind, expected in files.static.items():
        np.testing.assert_allclose(open_static(getattr(files, kind), kind, forecasts), expected, atol=0.05)
    assert set(tmp_path.iterdir()) == before
