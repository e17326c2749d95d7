import json
import logging
import pickle

import hadmm_pp as hp
from hadmm_pp.model.notes import collect, note, repeat, restored, stored
from hadmm_pp.results.saving import write_result
from tests.nets import day_profiles, two_level_net


def test_a_quiet_note_can_be_repeated_with_its_code(caplog):
    with collect() as outer:
        with collect(quiet=True) as inner:
            note("example", "some words")
        assert not outer and not caplog.text
        repeat(pickle.loads(pickle.dumps(inner)))
    assert [(each, each.code) for each in outer] == [("some words", "example")]
    assert caplog.messages == ["note: some words"]


def test_a_saved_result_keeps_its_codes(tmp_path):
    net = two_level_net(length=1)
    result = hp.schedule(net, day_profiles(net, steps=4).filter(regex="^load|^sgen"))
    write_result(result, tmp_path)
    codes = [each.code for each in hp.load_result(tmp_path).notes]
    assert codes == [each.code for each in result.notes] and "default_prices" in codes


def test_a_routine_note_is_kept_but_printed_only_on_request(caplog):
    with collect() as notes:
        note("convention", "a convention", routine=True)
        note("gap", "a gap", caveat="with a gap", routine=True)
    assert notes == ["a convention", "a gap"] and caplog.messages == ["note: a gap"]
    again = restored(json.loads(json.dumps(stored(notes))))
    repeat(again)
    assert caplog.messages == 2 * ["note: a gap"]
    with caplog.at_level(logging.INFO, "hadmm_pp"):
        repeat(again)
    assert caplog.messages[2:] == ["note: a convention", "note: a gap"]


def test_a_remedy_is_shown_with_the_result_and_not_printed_before_it(caplog):
    net = two_level_net(length=1)
    result = hp.schedule(net, day_profiles(net, steps=4), max_vm_pu=1.0)
    remedy = "would be feasible with wider limits"
    assert remedy in str(result) and remedy in result._repr_html_() and remedy not in caplog.text
