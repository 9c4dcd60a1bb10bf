import importlib.machinery

import pytest

import keylessfs
from keylessfs import kernels


@pytest.mark.parametrize("name", ["xor", "syndrome"])
def test_the_chosen_variant_is_loaded_and_is_compiled(variant, name):
    module = kernels.load(name)
    assert kernels.variant() == variant
    assert module.__name__.endswith(variant)
    assert isinstance(module.__loader__, importlib.machinery.ExtensionFileLoader)


def test_a_missing_build_is_an_error_that_says_what_to_do():
    with pytest.raises(keylessfs.Error, match=r"absent kernel.*install keylessfs again"):
        kernels.load("absent")


def test_a_processor_without_avx2_gets_the_baseline_and_cannot_be_forced(monkeypatch):
    monkeypatch.setattr(kernels, "__cpu_features__", {})
    monkeypatch.delenv("KEYLESSFS_KERNEL", raising=False)
    assert kernels.variant() == "baseline"
    monkeypatch.setenv("KEYLESSFS_KERNEL", "avx2")
    with pytest.raises(keylessfs.Error, match="runs only baseline"):
        kernels.variant()
