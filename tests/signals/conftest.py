import pytest
from array_files import write

from l2box.signals import detect_file


@pytest.fixture
def detect(tmp_path):
    def run(arrays, kind="plain.npz", detector="mmse", **options):
        source = write(tmp_path, kind, **arrays)
        return detect_file(source, tmp_path / "out.npz", detector=detector, overwrite=True, **options)

    return run
