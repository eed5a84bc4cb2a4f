import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from tests.simulation import on_devices


@pytest.mark.long
def test_one_device_two_devices_and_two_hosts_draw_the_same_paths(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    files = [tmp_path / f"{name}.npz" for name in ("devices", "host0", "host1")]
    # gRPC would send even loopback traffic to a proxy.
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    runs = [
        subprocess.Popen([sys.executable, on_devices.__file__, file, *rest], env=settings)
        for file, rest in zip(files, ([], [port, "0"], [port, "1"]), strict=True)
    ]
    try:
        expected, mean = on_devices.draw(None), on_devices.differentiate(None)
        assert [run.wait(timeout=600) for run in runs] == [0, 0, 0]
    finally:
        for run in runs:
            run.kill()
    assert np.std(expected) > 1
    for file in files:
        np.testing.assert_array_equal(np.load(file)["paths"], expected)
    np.testing.assert_allclose(np.load(files[0])["mean"], mean, rtol=1e-9)


LEAPS = ["PoissonLeap", "HybridLeap", "IntegerGaussLeap", "Langevin", "MultinomialLeap"]


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("name", ["Gillespie", "thinning", *LEAPS])
def test_every_sampler_exports_for_cuda_with_no_host_callback(name, backend, monkeypatch):
    # The shape of the program follows the default backend, so both shapes are lowered.
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    season = (lambda t: 1 + jnp.cos(t)) if name == "thinning" else (lambda t: 1.0)
    process = jp.Process(["X"], [jp.Event("death", {"X": -1}, lambda x, p, t: season(t) * x["X"])])
    method = getattr(jp, name)(0.1) if name in LEAPS else jp.Gillespie()

    def draw(key):
        return jp.simulate(
            process, {"X": 9}, [1.0], key=key, replicates=512, method=method
        ).populations

    exported = jax.export.export(jax.jit(draw), platforms=["cuda"])(jax.random.key(0))
    assert exported.out_avals[0].shape == (512, 1, 1)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
