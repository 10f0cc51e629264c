from importlib import metadata

import pytest

from qdot_lightning.errors import QdotError, import_extra


def test_a_missing_extra_is_named_with_its_packages_and_those_of_the_extras_within_it():
    with pytest.raises(
        QdotError, match=r'"\.\[netcdf\]" in a clone.* pip install "h5py>=.*" "xarray>=[\d.]+"$'
    ):
        import_extra("no_such_module", "netcdf", "reading it")


def test_a_checkout_that_is_not_installed_still_names_the_extra(monkeypatch):
    def requires(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "requires", requires)
    with pytest.raises(QdotError, match=r'pip install "\.\[hdf5\]" in a clone[^;]*$'):
        import_extra("no_such_module", "hdf5", "reading it")
