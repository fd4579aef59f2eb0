"""A program written against a release must work in every later one."""

import interface
import pytest

UPDATE = "Run `python tests/interface.py`."


def test_nothing_pinned_has_gone_or_changed():
    now = interface.present()
    for name, old in interface.pinned().items():
        assert name in now, f"{name} is gone"
        assert interface.still_accepts(old, now[name]), f"{name}{old} has become {now[name]}"


def test_all_that_is_public_is_pinned_and_in_the_reference():
    assert interface.present() == interface.pinned(), UPDATE
    assert interface.REFERENCE.read_text() == interface.reference(), UPDATE


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("(a, b=1, d=3, *, c=2, e=4)", True),
        ("(a, d=3, b=1, *, c=2)", False),
        ("(a, b=2, *, c=2)", False),
        ("(a, b=1, *, c=2, e)", False),
        ("(x, b=1, *, c=2)", False),
    ],
)
def test_which_changes_break_a_call(new, accepted):
    assert interface.still_accepts("(a, b=1, *, c=2)", new) == accepted
