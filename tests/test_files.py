from pathlib import Path

import pytest

from qdot_lightning import QdotError
from qdot_lightning.files import write_text


@pytest.mark.parametrize("url", ["s3://bucket/a.txt", "file:///a.txt", "simplecache::gs://bucket/a.txt"])
def test_nothing_is_written_to_a_url(url):
    with pytest.raises(QdotError, match="is a URL"):
        write_text(Path(url), "text")
    assert not any(Path().iterdir())


@pytest.mark.parametrize(
    "command",
    [
        ["simulate", "n_traces=1", "data.duration_us=1", "out=s3://bucket/a.zarr"],
        ["estimate", "trace.csv", "--states", "s3://bucket/a.zarr"],
    ],
)
def test_no_zarr_store_is_written_to_a_url(refuses, command):
    refuses("s3://... is a URL", *command)
    assert not any(Path().iterdir())


@pytest.mark.posix
@pytest.mark.parametrize("name", ["run-12:30/a.txt", "runs/note:/a.txt"])
def test_a_colon_elsewhere_in_a_path_is_no_url(name):
    write_text(Path(name), "text")
    assert Path(name).read_text() == "text"
