import threading

import pytest

import stbayes as stb


def test_a_cluster_names_what_cannot_be_sent():
    from distributed import Client

    lock = threading.Lock()
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with Client(n_workers=1, protocol="tcp://", set_as_default=False, **settings) as client:
        for surveys, estimator in [({"a": 1}, lambda _: lock.locked()), ({"a": lock}, len)]:
            with pytest.raises(stb.InputError, match="cannot be sent to another process"):
                stb.fit_surveys(surveys, estimator, client=client)
