import os
import signal
import sys

import pytest

from goalfem.errors import InputError
from goalfem.meshes.gmsh_api import gmsh_model, load_gmsh


def test_signal_handlers_survive():
    caught = []
    before = signal.signal(signal.SIGTERM, lambda *_: caught.append(True))
    try:
        with gmsh_model():
            pass
        os.kill(os.getpid(), signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert caught


def test_a_callers_session_is_left_as_it_was():
    gmsh = load_gmsh()
    with gmsh_model({"Mesh.ElementOrder": 2}):
        gmsh.model.add("theirs")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        models = gmsh.model.list()
        with gmsh_model():
            assert gmsh.model.getEntities() == []
            assert gmsh.option.getNumber("Mesh.ElementOrder") == 1
        assert (gmsh.model.getCurrent(), gmsh.model.list()) == ("theirs", models)
        assert gmsh.model.getEntities(2) == [(2, 1)]
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 2
    assert not gmsh.isInitialized()


def test_errors_become_input_errors_and_nothing_is_printed(capfd):
    with pytest.raises(InputError, match=r"Gmsh says: .*point"), gmsh_model() as gmsh:
        gmsh.model.occ.addLine(1, 2)
    assert capfd.readouterr() == ("", "")


def test_a_missing_library_is_named_with_its_cure(monkeypatch, tmp_path):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "gmsh", raising=False)
    with pytest.raises(InputError, match=r"libGLU\.so\.1.*apt-get install libglu1-mesa"):
        load_gmsh()
