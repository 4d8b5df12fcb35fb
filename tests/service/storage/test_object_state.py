import numpy as np
import pytest

from boldstream.algorithms.core.deferred import at_once
from boldstream.service.storage.object_state import Kinds, StateError, copy_state


def with_a_view():
    whole = np.zeros(4)
    return [whole, whole[:2]]


def with_a_closure():
    seen = []
    return [lambda: seen.append(1)]


@pytest.mark.parametrize(("make", "words"), [(with_a_view, "shares"), (with_a_closure, "closure")])
def test_state_that_would_not_come_back_as_it_was_is_refused(make, words):
    with pytest.raises(StateError, match=words):
        copy_state(make(), Kinds(), at_once)
