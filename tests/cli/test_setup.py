"""What the set-up scripts decide, against stand-ins. scripts/try-systems.sh runs them for real."""

import os
import shutil
import subprocess
import sys

import pytest


def program(folder, name, body):
    path = folder / name
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def run(folder, *command, code=0, **variables):
    """With the programs in `folder` first on the PATH."""
    env = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"} | variables
    result = subprocess.run(list(map(str, command)), cwd=folder, env=env, capture_output=True, text=True, check=False)
    assert result.returncode == code, result.stdout + result.stderr
    return result


@pytest.mark.parametrize(
    ("cards", "release", "option", "advice"),
    [
        ("9.0 8.6 9.0", "12.4", "-DCMAKE_CUDA_ARCHITECTURES=86;90", ""),
        ("12.0 8.0", "12.4", "-DCMAKE_CUDA_ARCHITECTURES=80;90-virtual", "12.4, which is too old for this sm_120 card"),
        ("8.0", "11.5", "-DFACET_CUDA=OFF", "is CUDA 11.5, and Facet needs 12.0"),
        ("8.0", None, "-DFACET_CUDA=OFF", "a GPU but no nvcc"),
        ("7.5", "12.4", "-DFACET_CUDA=OFF", "For the GPUs of other nodes, run scripts/build.sh -DFACET_CUDA=ON"),
    ],
)
def test_the_quickstart_fits_the_build_to_the_cards_and_nvcc(root, tmp_path, cards, release, option, advice):
    program(tmp_path, "nvidia-smi", f"printf '%s\\n' {cards}")
    if release:
        version = f"echo Cuda compilation tools, release {release}, V{release}.1"
        program(tmp_path, "nvcc", f"[ $1 = --version ] && {version} || printf 'sm_%s\\n' 75 80 86 89 90")
    result = run(tmp_path, root / "scripts/cuda-options.sh", CUDACXX=str(tmp_path / "nvcc"))
    assert result.stdout.splitlines()[-1] == option
    assert advice in result.stderr
    assert ("setup.sh --cuda" in result.stderr) == (bool(advice) and cards != "7.5")


@pytest.mark.parametrize(("on_path", "fetched_wins"), [("12.4", True), ("13.0", False)])
def test_the_fetched_toolkit_yields_to_a_newer_one(root, tmp_path, on_path, fetched_wins):
    for folder in (".deps/cuda/bin", "scripts"):
        (tmp_path / folder).mkdir(parents=True)
    shutil.copy(root / "scripts/environment.sh", tmp_path / "scripts")
    program(tmp_path, ".deps/cuda/bin/nvcc", "echo release 12.9,")
    program(tmp_path, "nvcc", f"echo release {on_path},")
    chosen = run(tmp_path, "bash", "-euo", "pipefail", "-c", "source scripts/environment.sh; echo $CUDACXX", CUDACXX="")
    assert (".deps/cuda" in chosen.stdout) == fetched_wins


def test_a_prefix_keeps_what_it_has_and_is_not_solved_twice(root, tmp_path):
    program(tmp_path, "micromamba", 'echo "$@" >>calls; [ -z "$DOWN" ] && mkdir -p prefix')
    provide = (tmp_path, root / "scripts/setup-conda.sh", "prefix")
    run(*provide, "hwy")
    assert "cannot install" in run(*provide, "spdlog", code=1, DOWN="1").stderr
    run(*provide, "spdlog")
    run(*provide, "hwy")
    assert "has no 'blas'" in run(*provide, "blas", code=2).stderr
    calls = [line.split("conda-forge ")[1].split() for line in (tmp_path / "calls").read_text().splitlines()]
    names = [[package.split("=")[0] for package in call] for call in calls]
    assert names == [["libhwy"], ["fmt", "libhwy", "spdlog"], ["fmt", "libhwy", "spdlog"]]


def test_old_libraries_of_a_module_count_as_missing(root, tmp_path):
    headers = tmp_path / "module/include/oneapi/dnnl"
    headers.mkdir(parents=True)
    (headers / "dnnl.hpp").touch()
    (headers / "dnnl_version.h").write_text("#define DNNL_VERSION_MAJOR 2\n#define DNNL_VERSION_MINOR 2\n")
    (headers / "dnnl_config.h").write_text("#define DNNL_CPU_THREADING_RUNTIME DNNL_RUNTIME_OMP\n")
    options = [f"-DFACET_DNNL_ROOT={tmp_path}/module", "-DCMAKE_DISABLE_FIND_PACKAGE_hwy=ON"]
    run(tmp_path, "cmake", "-S", root / "cmake/probe", "-B", "probe", *options)
    assert (tmp_path / "probe/missing").read_text().split() == ["hwy", "dnnl"]
    needs = {line.split(" ")[0] for line in (root / "scripts/conda-packages.txt").read_text().splitlines()}
    assert set((tmp_path / "probe/all").read_text().split()) <= needs


def test_without_apt_the_quickstart_has_text(root, tmp_path):
    # A copy that looks for the manual where there is none.
    script = (root / "scripts/facet-quickstart").read_text().replace("/usr/share/doc/python3", "/absent")
    (tmp_path / "facet-quickstart").write_text(script)
    shutil.copy(root / "scripts/python_text.py", tmp_path)
    (tmp_path / "python3").symlink_to(sys.executable)
    program(tmp_path, "apt-cache", "exit 127")
    program(tmp_path, "trainer", '[ $1 != prepare ] || cat "$2"/* >text')
    run(tmp_path, "bash", "facet-quickstart", FACET_TEXT="")
    text = (tmp_path / "text").read_text()
    assert len(text) > 2_000_000 and "A dictionary" in text
