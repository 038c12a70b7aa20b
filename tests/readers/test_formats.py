"""Tables and maps, as their makers' libraries write them."""

import gzip
import sys
import zipfile

import anndata
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import sparse

import nfist_jax as nf
from nfist_jax.base.compiling import compiled
from nfist_jax.readers import binary, tables
from nfist_jax.readers.tables import read_points
from tests.tasks import normals

POINTS = normals(30, 2).astype(float)
FRAME = pd.DataFrame(
    {"x": POINTS[:, 0], "y": POINTS[:, 1], "day": np.repeat([7, 0, 2.5], 10), "shift": ["early", "late"] * 15}
)


def write_h5ad(path):
    obs = FRAME[["day", "shift"]].astype({"day": str}).rename(index=str)
    data = anndata.AnnData(sparse.csr_matrix(POINTS), obs, pd.DataFrame(index=["x", "y"]), obsm={"X_pca": 2 * POINTS})
    data.write_h5ad(path, compression="gzip")


WRITERS = {
    "csv": FRAME.to_csv,
    "csv.gz": FRAME.to_csv,
    "xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
    "parquet": FRAME.set_axis(range(60, 0, -2)).to_parquet,
    "npz": lambda path: np.savez_compressed(path, **{name: FRAME[name].tolist() for name in FRAME}),
    "h5ad": write_h5ad,
}


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_its_rows_its_snapshots_and_one_message_when_cut_short(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"cells.{suffix}")
    table = read_points(path, ["y", "x"], where={"shift": "Early", "day": [0, 2.5]})
    np.testing.assert_allclose(table.points, POINTS[10::2, ::-1], rtol=1e-12)
    assert table.names == ["y", "x"]
    with pytest.raises(ValueError, match=r"no row matches.*'early', 'late'"):
        read_points(path, ["x"], where={"shift": "night"})

    (tmp_path / "task.toml").write_text(f'problem = "snapshots"\npoints = "{path.name}"\ntime = "day"')
    task = nf.read_task(tmp_path / "task.toml")
    assert task.times.tolist() == [0, 2.5, 7]
    np.testing.assert_allclose(
        [cloud.points for cloud in task.measures], POINTS.reshape(3, 10, 2)[[1, 2, 0]], rtol=1e-6
    )

    path.write_bytes(path.read_bytes()[: 150 if suffix != "csv" else 10])
    with pytest.raises(ValueError, match=rf"cells\.{suffix}.*(not a whole|no column)"):
        read_points(path)


def test_an_embedding_is_chosen_by_name(tmp_path):
    write_h5ad(tmp_path / "cells.h5ad")
    np.testing.assert_array_equal(read_points(tmp_path / "cells.h5ad", "X_pca").points, 2 * POINTS)
    with pytest.raises(ValueError, match=r"no embedding 'X_umap'.*X_pca"):
        read_points(tmp_path / "cells.h5ad", "X_umap")


def test_a_missing_library_is_named_with_its_install_command(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "cells.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="pip install openpyxl"):
        read_points(tmp_path / "cells.xlsx")


@pytest.mark.parametrize("suffix", ["csv.gz", "npz", "xlsx", "parquet", "h5ad"])
def test_the_size_limits_hold_after_unpacking(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "LARGEST_TEXT_MB", 1)
    monkeypatch.setattr(binary, "LARGEST_ARRAY_MB", 1)
    path, zeros = tmp_path / f"large.{suffix}", np.zeros((200_000, 2))
    if suffix == "csv.gz":
        path.write_bytes(gzip.compress(b"0.0,0.0\n" * 200_000))
    elif suffix == "parquet":
        pd.DataFrame(zeros, columns=["x", "y"]).to_parquet(path)
    elif suffix == "h5ad":
        anndata.AnnData(sparse.csr_matrix((100, 4000))).write_h5ad(path)
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("points.npy", zeros.tobytes())
    with pytest.raises(ValueError, match=r"unpacks to.*limit of 1 MB"):
        read_points(path)


BLOCKED = np.array([[0, 0, 1, 0], [0, 1, 1, 0], [0, 0, 0, 0]], bool)
ROS = "image: floor.pgm\nresolution: 5e-1\norigin: [-1.0, 2.0, 0.0]\nnegate: 0\nfree_thresh: 0.196\n"


def solid(folder, entry):
    ends = "initial = { mean = [0, 0], std = 1 }\ntarget = { mean = [1, 1], std = 1 }"
    (folder / "task.toml").write_text(f'problem = "planning"\ngamma = 1\n{ends}\nobstacles = [{{ {entry} }}]')
    return nf.read_task(folder / "task.toml").obstacles[0]


@pytest.fixture
def maps(tmp_path):
    grey = np.where(BLOCKED, [[0], [205], [0]], 254).astype(np.uint8)[::-1]
    Image.fromarray(grey).save(tmp_path / "floor.pgm")
    Image.fromarray(255 - grey).convert("RGB").save(tmp_path / "negative.png")
    (tmp_path / "floor.yaml").write_text(ROS)
    (tmp_path / "negative.yaml").write_text(ROS.replace("floor.pgm", "negative.png").replace("negate: 0", "negate: 1"))
    (tmp_path / "floor.map").write_bytes(b"type octile\r\nheight 3\r\nwidth 4\r\nmap\r\n.G@.\r\n.T@.\r\n....\r\n")
    np.save(tmp_path / "floor.npy", BLOCKED)
    return tmp_path


@pytest.mark.parametrize("name", ["floor.yaml", "negative.yaml", "floor.pgm", "floor.map", "floor.npy"])
def test_every_kind_of_map_gives_the_same_floor(name, maps):
    floor = solid(maps, f'map = "{name}"' + ("" if name.endswith("yaml") else ", cell = 0.5, origin = [-1, 2]"))
    assert (floor.blocked.tolist(), floor.cell, floor.origin.tolist()) == (BLOCKED.tolist(), 0.5, [-1, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROS.replace("0.0]", "north]"), "origin must be a number"),
        (ROS + "mode: raw", "mode must be"),
        (ROS.replace("resolution", "scale"), "needs the keys"),
        (ROS.replace("floor.pgm", "floor.map"), "a whole image"),
        ("image: [", "not valid YAML"),
    ],
)
def test_a_ros_map_that_cannot_be_honoured_is_refused_by_name(text, message, maps):
    (maps / "floor.yaml").write_text(text)
    with pytest.raises(ValueError, match=rf"floor\.yaml.*{message}"):
        solid(maps, 'map = "floor.yaml"')


def test_a_polygon_is_read(tmp_path):
    assert solid(tmp_path, "polygon = [[4, 4], [6, 4], [5, 7]]").vertices.tolist() == [[4, 4], [6, 4], [5, 7]]


def test_unexplored_space_is_blocked_whatever_the_threshold_unless_the_map_is_a_scale(maps):
    (maps / "floor.yaml").write_text(ROS.replace("0.196", "0.25") + "mode:\tTrinary")
    with pytest.warns(UserWarning, match="2 cells have the grey of unexplored space"):
        assert solid(maps, 'map = "floor.yaml"').blocked.tolist() == BLOCKED.tolist()
    (maps / "floor.yaml").write_text(ROS.replace("0.196", "0.25") + "mode: scale")
    assert solid(maps, 'map = "floor.yaml"').blocked.sum() == 1


def test_a_threshold_of_zero_frees_pure_white_and_a_swamp_is_passable(maps):
    Image.fromarray(np.where(BLOCKED, 254, 255).astype(np.uint8)[::-1]).save(maps / "floor.pgm")
    (maps / "floor.yaml").write_text(ROS.replace("0.196", "0.0"))
    (maps / "floor.map").write_text("type octile\nheight 3\nwidth 4\nmap\nSSW.\n.T@S\n....\n")
    for name in ("floor.yaml", "floor.map"):
        assert solid(maps, f'map = "{name}"').blocked.tolist() == BLOCKED.tolist()


@pytest.mark.filterwarnings("ignore:.*read as zero")
@pytest.mark.parametrize(
    ("yaw", "place"), [("1.5707963", [-1.25, 3.25]), ("1e-17", [0.25, 2.25]), ("-nan", [0.25, 2.25])]
)
def test_a_map_turns_about_its_origin(yaw, place, maps):
    (maps / "floor.yaml").write_text(ROS.replace("0.0]", f"{yaw}]"))
    floor = solid(maps, 'map = "floor.yaml"')
    np.testing.assert_allclose(floor.cell_positions([2.5, 0.5]), place, atol=1e-6)
    inside, outside = compiled(nf.Occupancy.distance)(floor, np.array([place, floor.cell_positions([0.5, 2.5])], "f"))
    assert inside < 0 < outside


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P"])
def test_a_ros_map_is_read_by_luma_and_a_bare_picture_keeps_yellow_as_ink(mode, maps):
    yellow, pink, white = (255, 255, 0), (255, 100, 255), (254, 254, 254)
    picture = Image.fromarray(np.array([[yellow, pink, white]] * 2, np.uint8))
    picture.convert(mode, palette=Image.Palette.ADAPTIVE).save(maps / "floor.png")
    (maps / "floor.yaml").write_text(ROS.replace("pgm", "png").replace("0.196", "0.25"))
    assert solid(maps, 'map = "floor.yaml"').blocked[0].tolist() == [False, True, False]
    assert solid(maps, 'map = "floor.png", cell = 1').blocked[0].tolist() == [True, True, False]


@pytest.mark.parametrize("negate", [0, 1])
@pytest.mark.parametrize(("threshold", "grey"), [(0.2, 204), (0.4, 153), (0.6, 102)])
def test_a_cell_that_equals_the_free_threshold_is_free(threshold, grey, negate, maps):
    greys = np.array([[grey, grey - 1]] * 2, np.uint8)
    Image.fromarray(255 - greys if negate else greys).save(maps / "floor.pgm")
    (maps / "floor.yaml").write_text(ROS.replace("0.196", str(threshold)).replace("negate: 0", f"negate: {negate}"))
    assert solid(maps, 'map = "floor.yaml"').blocked[0].tolist() == [False, True]
