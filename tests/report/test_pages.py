"""What the pages say, read from their HTML and their embedded data."""

from dataclasses import replace

import pandapower as pp

import hadmm_pp as hp
from hadmm_pp.model.notes import Note
from hadmm_pp.report.pages import explorer
from hadmm_pp.report.pages.schedule.page import schedule_page
from tests import scheduled
from tests.report.pages import NAME, Parsed


def top_of(result):
    text = Parsed(schedule_page(result)).text
    return text[: text.index("A violation is")]


def test_the_top_says_what_changed_and_what_it_cost():
    result = scheduled.plain()
    top, bills = top_of(result), result.bills.sum()
    before, after = (state.vm_pu.max(axis=None) for state in (result.before, result.after))
    assert f"clears all {len(result.before.violations)} violations" in top
    assert f"highest voltage falls from {before:.4f} pu to {after:.4f} pu" in top
    assert f"by {abs(bills.scheduled_eur - bills.idle_eur):.2f} EUR" in top
    assert f"them {bills.extra_eur:.2f} EUR" in top and "flattening the peak" in top
    assert "Voltage 0.95 to 1.043 pu" in top and "transformers 42 %" in top


def test_synthetic_data_is_named_at_the_top_by_its_code():
    notes = [Note("the sun is invented", "synthetic_pv"), Note("synthetic in name only", "other")]
    top = top_of(replace(scheduled.plain(), notes=notes))
    assert "Partly synthetic. The sun is invented." in top and "in name only" not in top
    assert "Nothing synthetic" not in top_of(replace(scheduled.plain(), notes=[Note("no code")]))


def test_an_infeasible_page_says_what_remains_and_what_would_help():
    result = scheduled.short()
    page = Parsed(schedule_page(result))
    assert page.text.index("Infeasible") < page.text.index("What would help")
    assert page.table("Still violated")["element"] == result.violations["index"].tolist()
    assert "reflect the penalty" in page.text


def test_users_text_stays_text():
    result = scheduled.plain()
    net = pp.pandapowerNet(dict(result.net, name=NAME, bus=result.net.bus.assign(name=NAME)))
    result = replace(result, net=net, notes=[NAME])
    page = Parsed(schedule_page(result))
    assert not {"img", "iframe"} & {tag for tag, _ in page.tags}
    assert NAME in page.text and set(page.data["grid"]["groups"]["bus"]["name"]) == {NAME}


def test_charts_are_there_for_each_kind_of_device_and_none_is_empty():
    charts = Parsed(schedule_page(scheduled.with_devices())).charts()
    for words in ("all vehicles", "charge of the heat pumps", "Reactive power", "Generation"):
        assert any(words in title for title in charts)
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    pp.create_load(net, 0, 0.003)
    page = Parsed(schedule_page(hp.schedule(net)))
    assert "No limit is violated" in page.text
    assert not any("loading" in title or "Nodal" in title for title in page.charts())


def test_a_case_too_large_to_embed_keeps_the_steps_around_its_worst(monkeypatch):
    result = scheduled.plain()
    monkeypatch.setattr(explorer, "_MOST_VALUES", 6 * len(result.net.bus))
    grid = Parsed(schedule_page(result)).data["grid"]
    start, stop = grid["window"]
    assert stop - start == 6 and start <= result.before.vm_pu.max(axis=1).argmax() < stop
    assert grid["groups"]["storage"]["panels"][0]["curves"][0]["y"]["shape"][1] == 6
