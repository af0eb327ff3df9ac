"""Limits are real."""

import re
import sys

import pytest
import torch

from ndtorch._engine import memory

from ..processes import script

MIB = 1 << 20
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="caps and reads memory as Linux does")


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {}, 1000),
        ("0::/", {"memory.max": 300, "memory.current": 100}, 200),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 500, "job/memory.current": 200}, 300),
        ("0::/job", {"job/memory.high": 64, "job/memory.max": 500}, 64),
        ("0::/job", {"job/memory.max": 64, "job/memory.current": 60, "job/memory.stat": f"inactive_file {MIB}"}, 5),
        ("5:cpu:/x\n4:memory:/a/b", {"memory/a/memory.limit_in_bytes": 90, "memory/a/memory.usage_in_bytes": 10}, 80),
        ("4:memory:/outside/the/container", {"memory/memory.limit_in_bytes": 70}, 70),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 1 << 43}, 1000),
    ],
)
def test_control_groups(tmp_path, membership, files, expected):
    contents = {f"sys/fs/cgroup/{name}": each * MIB if isinstance(each, int) else each for name, each in files.items()}
    contents |= {"proc/self/cgroup": membership, "proc/meminfo": "MemTotal: 9999999 kB\nMemAvailable: 1024000 kB"}
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.free_host_memory(tmp_path) == expected * MIB


def test_the_processes_on_a_node_share_its_memory(monkeypatch):
    monkeypatch.setattr(memory, "_recently_free", lambda _: 1000)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert memory.default_limit(torch.device("cpu")) == 150


@on_linux
@pytest.mark.slow
def test_sizes_are_checked_before_anything_is_built(tmp_path):
    (tmp_path / "far.tns").write_text("1 1 1 2.5\n2 100000000 2 1.5\n")
    (tmp_path / "near.tns").write_text("1 1 1 2.5\n2 2 2 1.5\n")
    (tmp_path / "nan.tns").write_text("1 1 1 nan\n100000 100000 100000 1.5\n")
    (tmp_path / "vast.json").write_text('{"elements": 1000000000, "relations": []}')
    (tmp_path / "quotes.json").write_text('"' + '\\"' * 20_000)
    code = """
        import resource
        from ndtorch._cli import main
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30),) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
        far = "far.tns --order 1=increasing"
        for given in (far, "near.tns --order 0=vast.json", "near.tns --order 0=quotes.json", "nan.tns"):
            assert main(f"fit {given} --rank 2 --out fit.npz".split()) == 1
    """
    lines = script(code, cwd=tmp_path).stderr.splitlines()
    causes = ["memory_limit|limit is", "1,000,000,000", "quotes.json", r"1e\+15 cells"]
    for cause, line in zip(causes, lines, strict=True):
        assert re.search(cause, line) and len(line) < 400


@on_linux
@pytest.mark.slow
def test_copies_of_the_input_count_against_the_limit():
    code = """
        import re
        from pathlib import Path
        import numpy as np, pandas, scipy.sparse, ndtorch as nd

        def peak():
            return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) << 10

        rng = np.random.default_rng(0)
        sparse = lambda size: scipy.sparse.random(size, size, 0.03, "csr", rng=rng)
        frame = lambda size: pandas.DataFrame(rng.integers(0, 9, (size // 3, size // 3)))
        for make in (sparse, lambda size: sparse(size).tocoo(), frame):
            fit = lambda data, limit: nd.factorize(data, 2, restarts=1, max_iter=2, tol=0, memory_limit=limit)
            fit(make(600), 32 << 20)
            data, limit = make(10_000), 32 << 20
            for attempt in range(3):
                Path("/proc/self/clear_refs").write_text("5")
                before = peak()
                try:
                    fit(data, limit)
                    break
                except ValueError as error:
                    needed = int(re.search(r"memory_limit of at least ([\\d,_]+)", str(error))[1].replace(",", ""))
                    assert needed > limit
                    limit = needed
                finally:
                    print((peak() - before) / limit)
            else:
                raise AssertionError("the limit that was asked for is refused too")
    """
    shares = list(map(float, script(code, MALLOC_MMAP_THRESHOLD_=65536).stdout.split()))
    assert len(shares) >= 3 and max(shares) < 1.1
