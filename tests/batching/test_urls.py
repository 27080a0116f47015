"""What is saved at a URL is what a later load finds there."""

import uuid

import fsspec
import pytest

from jaxos.batching.files import File


@pytest.fixture(params=["memory", "file"])
def folder(request, tmp_path):
    return f"memory://{uuid.uuid4().hex}" if request.param == "memory" else f"file://{tmp_path}"


@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_a_folder_is_not_taken_for_a_file(folder, cache):
    File("path", f"{folder}/inside").replace(b"kept")
    with pytest.raises(IsADirectoryError, match=r"Could not write .*Is a directory"):
        File("path", cache + folder).replace(b"lost")
    system, inside = fsspec.core.url_to_fs(folder)
    assert system.find(inside) == [f"{inside}/inside"]


@pytest.mark.parametrize("cache", ["simplecache::", "filecache::", "blockcache::"])
def test_a_cache_does_not_hide_the_latest_content(folder, cache):
    url = f"{folder}/put.npz"
    for writer, content in [(cache + url, b"first"), (cache + url, b"second"), (url, b"third")]:
        File("path", writer).replace(content)
        assert File("path", cache + url).content() == content
