import pytest


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    return request.param


@pytest.fixture
def program(request, trainer, device):
    """The trainer, in the simulator if `device` is a GPU."""
    return request.getfixturevalue("gpu")() if device == "cuda" else trainer


@pytest.fixture(scope="module")
def transformers(tmp_path_factory):
    """It reads its environment on import, and copies a folder's code into its cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HF_HUB_OFFLINE", "1")
        patch.setenv("HF_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("HF_MODULES_CACHE", str(tmp_path_factory.mktemp("modules")))
        import transformers

        yield transformers
