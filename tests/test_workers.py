from threadpoolctl import threadpool_info, threadpool_limits

from aggjax.workers import one_blas_thread


def count_blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_gets_its_threads_back_when_the_last_caller_has_left():
    with threadpool_limits(2, "blas"):
        before = count_blas_threads()
        with one_blas_thread:
            with one_blas_thread:
                assert count_blas_threads() == {1}
            assert count_blas_threads() == {1}
        assert count_blas_threads() == before
