import datetime
import io
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import skdiffreg as sd
from skdiffreg.datasets import make_ramps_and_edges, make_spline
from skdiffreg.plotting import FitDisplay, ImageDisplay, PathDisplay, TubeDisplay

SIGNAL = make_spline(120, 3, random_state=0)[0]
IMAGE = make_ramps_and_edges((12, 16), random_state=0)[0]


@pytest.mark.parametrize(
    "estimator", [sd.L1GradientFitDenoiser(beta=3), sd.GreenOMP(4, output="code"), sd.PPTSVD(k=9)]
)
def test_fit_shows_data_values_and_knots(estimator):
    X = np.array([-SIGNAL, SIGNAL])
    display = FitDisplay.from_estimator(estimator.fit(X), X, row=1, color="k")
    data, fit, knots = display.ax_.lines
    assert_array_equal(data.get_ydata(), SIGNAL)
    assert np.abs(fit.get_ydata() - SIGNAL).mean() < 0.15
    assert_array_equal(knots.get_xdata(), estimator.knots_[1])
    assert fit.get_color() == "k"


def test_fit_follows_unsorted_dates():
    dates = pd.date_range("2020", periods=120)[::-1]
    result, ax = sd.denoise(SIGNAL, positions=dates), plt.subplots()[1]
    display = FitDisplay.from_result(SIGNAL, result, positions=dates, ax=ax)
    assert display.figure_ is ax.figure
    assert_array_equal(display.line_.get_xdata(), dates[::-1].to_numpy())
    assert_array_equal(display.line_.get_ydata(), result.values[::-1])


@pytest.mark.parametrize(
    ("estimator", "shape"),
    [
        (sd.L1GradientFitDenoiser(beta=9, order=1, image_shape=(12, 16)), (12, 16)),
        (sd.PPTSVD((np.eye(12, 10), np.eye(16)), k=30, image_shape=(12, 16)), (10, 16)),
    ],
)
def test_images_share_one_scale(estimator, shape):
    X = IMAGE.reshape(1, -1)
    before, after = (ax.images[0] for ax in ImageDisplay.from_estimator(estimator.fit(X), X).ax_)
    assert_array_equal(before.get_array(), IMAGE)
    assert_array_equal(after.get_array(), estimator.transform(X).reshape(shape))
    assert before.get_clim() == after.get_clim()


def test_colours_go_last():
    colour = np.array([IMAGE, IMAGE / 2, IMAGE / 3])
    display = ImageDisplay(colour, colour, channel_axis=0).plot()
    assert display.ax_[1].images[0].get_array().shape == (12, 16, 3)


@pytest.mark.parametrize(("function", "name"), [(sd.denoise_path, "beta"), (sd.pptsvd_path, "k")])
def test_path_marks_its_minimum(function, name):
    path = function(SIGNAL)
    ax = PathDisplay.from_result(path).ax_
    assert ax.get_xlabel() == name
    assert_allclose(ax.lines[1].get_xydata(), [[getattr(path.best, name), path.criterion.min()]])


def test_contact_points_lie_on_the_walls():
    tube = sd.contact_problem(SIGNAL, beta=2)
    contacts = TubeDisplay.from_result(tube, centred=True).ax_.lines[1]
    assert_allclose(np.abs(contacts.get_ydata()), np.full(len(tube.knots), 2))


def test_wrong_kind_of_data_names_the_other_display():
    with pytest.raises(ValueError, match="Use FitDisplay"):
        ImageDisplay.from_estimator(sd.GreenOMP(2).fit([SIGNAL]), [SIGNAL])


def test_missing_matplotlib_is_named(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match="pip install matplotlib"):
            FitDisplay(SIGNAL, SIGNAL).plot()


@pytest.mark.parametrize(
    ("positions", "first_two", "label"),
    [
        (pd.period_range("2020", periods=24, freq="M"), pd.to_datetime(["2020-01", "2020-02"]), ""),
        (pd.to_timedelta(np.arange(24), "h"), [0, 1], " (hours)"),
        ([datetime.timedelta(days=2 * i) for i in range(24)], [0, 2], " (days)"),
    ],
)
def test_periods_and_durations_are_drawn(positions, first_two, label):
    result = sd.denoise(SIGNAL[:24], positions=positions)
    display = FitDisplay.from_result(SIGNAL[:24], result, positions=positions)
    display.figure_.canvas.draw()
    assert (display.line_.get_xdata()[:2] == first_two).all()
    assert display.ax_.get_xlabel() == f"Position{label}"


def test_a_volume_shows_one_slice():
    volume = np.arange(5 * 6 * 7.0).reshape(5, 6, 7)
    for plane, expected in ((None, volume[2]), (-1, volume[4])):
        shown = ImageDisplay(volume, volume + 1, plane=plane).plot().ax_[1].images[0].get_array()
        assert (shown == expected + 1).all()
    with pytest.raises(ValueError, match="channel_axis"):
        ImageDisplay(volume[..., :3], volume[..., :3])


@pytest.mark.parametrize("add", [lambda f: f.add_axes((0.2, 0.2, 0.6, 0.6)), Figure.add_subplot])
def test_a_season_is_drawn_on_any_axes_and_twice(add):
    data = np.sin(np.arange(60) * np.pi / 3) + np.arange(60) / 20
    ax = add(Figure())
    box = ax.get_position().frozen()
    for beta in (1, 9):
        display = FitDisplay.from_result(data, sd.denoise(data, beta=beta, period=6), ax=ax)
    ax.figure.savefig(io.BytesIO())
    assert ax.figure.axes == display.axes_
    assert len(display.axes_[1].lines) == 2
    assert display.axes_[-1].get_position().y0 == pytest.approx(box.y0)


@pytest.mark.parametrize("feature", ["price_in_$_per_$", "cost"])
def test_dollars_are_not_typeset(feature, rng):
    table = pd.DataFrame({"price_in_$_per_$": rng.random(30), "cost": ["$", "$$", "$1k-$2k"] * 10})
    model = sd.TrendFilterRegressor().fit(table, rng.random(30))
    display = FitDisplay.from_estimator(model, table, feature=feature)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        display.figure_.savefig(picture := io.StringIO(), format="svg")
    assert f">{'$1k-$2k' if feature == 'cost' else feature}<" in picture.getvalue()
