import gc

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from aggjax.workers import spare_cores


def count_blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_gets_its_threads_back_when_the_last_caller_has_left():
    with threadpool_limits(2, "blas"):
        before = count_blas_threads()
        with spare_cores:
            with spare_cores:
                assert count_blas_threads() == {1}
            assert count_blas_threads() == {1}
        assert count_blas_threads() == before


@pytest.mark.parametrize(("own", "within"), [(700, 200_000), (10**6, 10**6), (0, 0)])
def test_collections_are_never_more_frequent_and_the_users_threshold_returns(own, within):
    usual = gc.get_threshold()
    gc.set_threshold(own, 7, 8)
    try:
        with pytest.raises(KeyError), spare_cores:
            raise KeyError(seen := gc.get_threshold())
        assert (seen, gc.get_threshold()) == ((within, 7, 8), (own, 7, 8))
    finally:
        gc.set_threshold(*usual)
