"""Draws the jobs of the folder that is its argument. One that fails does not stop the others."""

import json
import sys
from functools import cache, partial
from pathlib import Path

from goalfem.output.painter import layer
from goalfem.output.painter.jobs import BATCH, Batch
from goalfem.output.painter.styles import load_arrays

_OF_A_LAYER = {"layer": layer.window, "profile": layer.profile}


def main(workspace: Path) -> int | str:
    batch: Batch = json.loads((workspace / BATCH).read_text())
    arrays = load_arrays(workspace, batch["ranks"])
    if batch["dim"] == 1:
        from goalfem.output.painter.line import Line as Painter
    elif batch["dim"] == 2:
        from goalfem.output.painter.flat import Flat as Painter  # type: ignore[assignment]
    else:
        from goalfem.output.painter.solid import Solid as Painter  # type: ignore[assignment]
    # It starts the renderer, which may crash. The pictures of a layer come first, and need none.
    painter = cache(partial(Painter, arrays, batch["degree"]))
    failure: int | str = 0
    for job in batch["jobs"]:
        try:
            draw = _OF_A_LAYER.get(job["kind"])
            figure = draw(arrays, job) if draw else getattr(painter(), job["kind"])(job)
            # Asked for a "tight" box, Matplotlib would draw everything twice.
            box = figure.get_tightbbox().padded(0.1)
            figure.savefig(workspace / "unfinished", format="png", bbox_inches=box, dpi="figure")
            (workspace / "unfinished").replace(workspace / job["file"])
        except Exception as error:
            failure = f"{type(error).__name__}: {error}".replace("\n", " ")
    return failure


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
