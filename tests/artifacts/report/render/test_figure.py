import io
import subprocess
import sys

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text

import reservekit
from reservekit.artifacts.report.render.lettering import distinct_labels, legible
from tests.support.pages import COLUMN, HOSTILE, write_market

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def log():
    return reservekit.generate(auctions=600, slots=3, bidders=3).table


def charts(figure):
    return {axes.get_label(): axes for axes in figure.axes}


def rows(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def texts(figure):
    return [each.get_text() for each in figure.findobj(Text)]


def test_a_default_fit_draws_its_lift_and_its_reserves(log):
    result = reservekit.optimize_single(log, by="slot")
    figure, held = result.plot(), result.report["holdout"]
    assert isinstance(figure, Figure)
    lift, reserves = figure.axes
    drawn = [list(line.get_xdata()) for line in lift.lines]
    assert held["lift_ci95"] in drawn and [held["lift"]] in drawn
    bars = dict(zip(rows(reserves), (bar.get_width() for bar in reserves.patches), strict=True))
    assert bars == dict(result.table.select("slot", "reserve").rows())


def _live(log):
    return log.with_columns(floor=(pl.col("auction_id") % 3 > 0) * 0.2, at=2).drop("time")


_TABLE = pl.DataFrame({"bidder": ["*"], "reserve": [0.5], "mechanism": ["eager"]})
_CALLS = {
    "Reserves by slot / bidder": lambda log: reservekit.optimize_lazy(log, by=["slot"]),
    "Reserves by bidder": lambda log: reservekit.optimize_eager_lp(log, method="lazy"),
    "Marginal revenue curves": reservekit.optimize_myerson,
    "Reserves against the predicted bid": lambda log: reservekit.cluster_reserves(
        log, feature="viewability", predictor="linear", method="offset"
    ),
    "Lift by policy": lambda log: reservekit.compare(log.drop("bidder")),
    "Lift by segment": lambda log: reservekit.evaluate(log, _TABLE, by="slot"),
    "Revenue as reserves reach more bidders": lambda log: reservekit.simulate_ab(
        log, _TABLE, groups=2
    ),
    "Chance of beating no reserve": lambda log: reservekit.sample_size(log, sequences=5, length=9),
    "Lift under each response": reservekit.optimize_fpa,
    "Reserve by round": lambda _: reservekit.simulate_fpa(rounds=3, trials=2),
    "Floors to serve next": lambda _: reservekit.tune_fpa(initial_reserve=1),
    "Lift by segment in this log": lambda log: reservekit.monitor(_live(log), by="slot"),
    "Bids": reservekit.inspect,
}


@pytest.mark.parametrize("title", _CALLS)
def test_each_command_has_its_chart_by_default(log, title):
    assert title in charts(_CALLS[title](log).plot())


def test_diff_draws_each_old_and_new_reserve():
    old, new = (pl.DataFrame({"slot": ["a", "b"], "reserve": each}) for each in ([1, 2], [5, 1]))
    (axes,) = reservekit.diff(old, new).plot().axes
    *_, before, after = (list(line.get_xdata()) for line in axes.lines)
    assert (rows(axes), before, after) == (["a", "b"], [1, 2], [5, 1])


def test_a_long_table_owns_up_to_the_rows_left_out():
    log = pl.DataFrame({"a": range(40), "b": "x", "top_bid": 2.0, "second_bid": 1.0})
    figure = reservekit.optimize_single(log, by=["a", "b"], holdout=0).plot()
    assert len(rows(charts(figure)["Reserves by a / b"])) == 12
    assert "12 busiest of 40 rows" in " ".join(texts(figure)).replace("\n", " ")
    assert "The lift of these reserves is untested" in texts(figure)


def test_a_first_price_log_gets_no_second_price_chart(log):
    table, options = pl.DataFrame({"reserve": [1.0]}), {"auction_type": "first-price"}
    figure = reservekit.evaluate(log, table, **options).plot()
    assert any("first-price-log" in text for text in texts(figure))
    with pytest.raises(reservekit.UsageError, match="optimize_fpa"):
        reservekit.compare(log, policy="single", charts=True, **options).plot()


def test_keys_are_drawn_as_text(tmp_path):
    write_market(tmp_path, [*HOSTILE[3:], "_under"], ["a", "b"], 600, COLUMN)
    figure = reservekit.optimize_single(tmp_path / "log.parquet", by=COLUMN, charts=True).plot()
    figure.savefig(io.BytesIO(), dpi=30)  # Mathtext would raise, and a missing letter would warn.
    shown = rows(charts(figure)[f"Reserves by {COLUMN}"])
    assert {r"$x$ $\frac{$", "_under"} <= set(shown)
    assert all(text.replace("\n", "").isprintable() for text in texts(figure))
    legend = charts(figure)["Revenue at each reserve price"].get_legend()
    assert len(legend.get_texts()) == 6
    assert not any(text.get_parse_math() for text in legend.get_texts())


def test_long_keys_stay_apart_and_read_the_same_in_every_row():
    units = [f"/2170000/example.com/news/top_{size}_desktop" for size in ("300x250", "300x600")]
    old = pl.DataFrame({"slot": units * 2, "bidder": [*"aabb"], "reserve": 1.0})
    shown = rows(reservekit.diff(old, old.with_columns(reserve=2.0)).plot().axes[0])
    assert len(set(shown)) == 4 and len({label.split(" / ")[0] for label in shown}) == 2
    assert max(map(len, shown)) <= 31


@given(st.lists(st.text("ab\n\u9996", max_size=3), max_size=6), st.sampled_from(["", "x" * 200]))
def test_no_two_names_look_alike(middles, around):
    names = [around + each + around for each in middles]
    shown = distinct_labels(names, 12)
    assert len(set(shown)) == len(set(names))
    assert all(label.isprintable() and len(label) <= 16 for label in shown)


def test_a_letter_with_no_font_is_spelt_whole_and_the_figure_says_why():
    cuneiform = "\U00012000"
    assert legible(cuneiform * 5, 28) == r"\U00012000…\U00012000"
    for name, says in ((cuneiform, True), ("Шапка\u202e", False)):
        old = pl.DataFrame({"slot": [name], "reserve": 1.0})
        figure = reservekit.diff(old, old.with_columns(reserve=2.0)).plot()
        assert any("no font" in text for text in texts(figure)) is says


@pytest.mark.parametrize(
    "call",
    [
        lambda: reservekit.generate(auctions=5),
        lambda: reservekit.sample_size(auctions=500),
        lambda: reservekit.diff(_TABLE, _TABLE),
    ],
)
def test_a_result_with_nothing_to_draw_says_so(call):
    result = call()
    with pytest.raises(reservekit.UsageError, match=r"no chart|nothing to draw"):
        result.plot()


_IN_A_NOTEBOOK = """
import sys, matplotlib, reservekit
matplotlib.rcParams.update({"font.size": 30, "text.usetex": True, "backend": "svg"})
before = dict(matplotlib.rcParams)
figure = reservekit.tune_fpa(initial_reserve=1).plot()
assert figure._repr_png_()[0].startswith(b"\\x89PNG")
assert dict(matplotlib.rcParams) == before
assert "matplotlib.pyplot" not in sys.modules
assert {label.get_size() for label in figure.axes[0].get_xticklabels()} == {9.5}
"""


def test_a_figure_shows_itself_without_pyplot_and_leaves_the_users_settings_alone():
    subprocess.run([sys.executable, "-c", _IN_A_NOTEBOOK], check=True, timeout=120)
