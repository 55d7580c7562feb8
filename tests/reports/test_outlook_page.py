import base64
import re

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from selenium.webdriver.common.by import By

import poet_hpc
from poet_hpc.cli import app
from poet_hpc.products import make_outlook
from poet_hpc.reports import outlook_figures
from poet_hpc.reports.outlook_page import summary_of
from poet_hpc.reports.wording import Shown, lead_name, period_name
from tests.products.made_up import CLIMATE, MONTHS, forecast, observed, scored
from tests.programs import cf_faults

NAME = "<img src=x onerror=alert(1)> $x^$ & 東京"
SKILL = np.array([[0.3, 0.3, 0.3, 0.0], [0.3] * 4, [0.3] * 4])


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    """The folder of an outlook that the command made from files."""
    folder = tmp_path_factory.mktemp("outlook")
    members = folder / "<b>a&b.nc"
    forecast().to_netcdf(members)
    observed().to_netcdf(folder / "observed.nc")
    scored(SKILL, init_time=MONTHS[11:48:12]).to_netcdf(folder / "scores.nc")
    arguments = ["outlook", members, "--obs", folder / "observed.nc", "--climate", CLIMATE, "--out", folder / "out"]
    arguments += ["--raw", members, "--scores", folder, "--place", f"{NAME}=20,20", "--note", "</p><i>Draft"]
    app(list(map(str, arguments)), standalone_mode=False)
    return folder / "out"


@pytest.mark.parametrize("width", [1400, 360])
def test_the_page_fits_the_screen_needs_no_other_file_and_keeps_names_as_text(browser, issued, width):
    page = browser.open(issued / "outlook.html", width)
    assert browser.problems() == []
    text = page.find_element(By.TAG_NAME, "body").text
    assert all(words in text for words in (NAME, "<b>a&b.nc", "</p><i>Draft", "December 2023", "January 2024"))
    assert "only a few past forecasts" in text
    assert not page.find_elements(By.CSS_SELECTOR, "b, i, [onerror]")
    tops = [image.location["y"] for image in page.find_elements(By.CSS_SELECTOR, "#lead-1 img")]
    assert len(set(tops)) == (1 if width > 1000 else 3)
    assert page.execute_script("const t = document.querySelector('.scroll'); return t.scrollWidth <= t.clientWidth")


def test_the_table_has_the_chances_of_outlook_nc_and_each_picture_can_be_saved(browser, issued):
    page = browser.open(issued / "outlook.html")
    chances = xr.load_dataset(issued / "outlook.nc").probability.sel(latitude=20, longitude=20)[0]
    for row, expected in zip(page.find_elements(By.CSS_SELECTOR, "tr.unskilled"), chances.values, strict=True):
        assert [cell.text for cell in row.find_elements(By.TAG_NAME, "td")[:3]] == [f"{p:.0%}" for p in expected]
    links = page.find_elements(By.LINK_TEXT, "Save as PNG")
    saved = {link.get_attribute("download"): base64.b64decode(link.get_attribute("href")[22:]) for link in links}
    assert saved == {path.name: path.read_bytes() for path in (issued / "figures").iterdir()}
    assert len(saved) == 7
    assert len(re.findall(rb"/Type /Page\b", browser.printed())) <= 2


def test_a_cf_checker_passes_outlook_nc(issued):
    assert cf_faults(issued / "outlook.nc") == []


def test_each_cell_has_the_colour_of_its_own_forecast(tmp_path):
    rain = np.broadcast_to(np.linspace(1, 10, 30)[:, None, None], (30, 3, 4)).copy()
    rain[:, 1, 0], rain[:, 2, 0] = 0, np.nan
    members = np.full((20, 1, 3, 4), 5.5)
    members[:, 0, 0, 0], members[:11, 0, 0, 1], members[:10, 0, 0, 2] = 0.5, 20, 20
    truth = observed("tp", "mm/day", np.repeat(rain, 12, axis=0))
    scores = scored(SKILL, leads=1, target="tp")
    made = make_outlook(forecast("tp", "mm/day", members, leads=1), truth, range(1991, 2021), scores=scores)
    sheet = outlook_figures.Sheet(made.maps.isel(init_time=0, lead=0), Shown.of(made.field), "a month", "a test", [])
    figure = sheet.most_likely()
    figure.savefig(tmp_path / "map.png")
    picture = imread(tmp_path / "map.png")[::-1, :, :3]
    expected = {
        (-10, 20): outlook_figures.BROWNS[3],
        (0, 20): outlook_figures.GREENS[1],
        (10, 20): outlook_figures.BLANK,  # an even split
        (20, 20): outlook_figures.NO_SKILL,
        (-10, 10): outlook_figures.TIED,
        (20, 10): outlook_figures.PURPLES[3],
    }
    for point, colour in expected.items():
        x, y = figure.axes[0].transData.transform(point).astype(int)
        np.testing.assert_allclose(np.median(picture[y - 9 : y + 9, x - 9 : x + 9], (0, 1)), to_rgb(colour), atol=0.01)
    assert summary_of(sheet, are_terciles=True) == (
        "Near normal is favoured over 56% of the area, below normal over 9% and above normal over 9%. "
        "The forecast has no proven skill over 9% of the area. "
        "It is usually too dry for categories over 9% of the area."
    )


def test_other_categories_get_a_map_each_and_a_rerun_leaves_no_old_figure(tmp_path):
    (tmp_path / "figures").mkdir()
    for name in ("outlook_06_skill.png", "overview.png"):
        (tmp_path / "figures" / name).touch()
    poet_hpc.outlook(forecast(leads=1), observed(), CLIMATE, out=tmp_path, thresholds=["19 degC"])
    drawn = ["01_chance-of-category-1", "01_chance-of-category-2", "01_mean-anomaly", "plume_1"]
    assert sorted(path.stem for path in (tmp_path / "figures").iterdir()) == [
        *(f"outlook_{name}" for name in drawn),
        "overview",
    ]
    page = (tmp_path / "outlook.html").read_text()
    assert "Above 19 degC" in page and "No scores were given" in page


@pytest.mark.parametrize(
    ("begin", "end", "lead", "units", "names"),
    [
        ("2024-02-01", "2024-03-01", 2, "months", "February 2024, month 2"),
        ("2023-12-01", "2024-03-01", 4, "months", "Dec 2023 to Feb 2024, months 2 to 4"),
        ("2024-01-29", "2024-02-05", 504, "hours", "29 Jan to 4 Feb 2024, week 3"),
        ("2024-01-15", "2024-01-29", 672, "hours", "15 to 28 Jan 2024, days 15 to 28"),
        ("2024-01-31", "2024-02-01", 48, "hours", "31 Jan 2024, day 2"),
        ("2024-01-02T12", "2024-01-02T12", 36, "hours", "2 Jan 2024, 12:00 UTC, +36 h"),
    ],
)
def test_periods_are_named_by_their_first_and_last_day(begin, end, lead, units, names):
    assert f"{period_name(begin, end)}, {lead_name(lead, units, begin, end)}" == names
