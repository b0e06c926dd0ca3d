"""Run SWMM on site.inp, and write the flow in its one conduit to flow.csv."""

from pathlib import Path

from swmm.toolkit import output, shared_enum, solver

solver.swmm_run("site.inp", "site.rpt", "site.out")
results = output.init()
output.open(results, "site.out")
flows = output.get_link_series(results, 0, shared_enum.LinkAttribute.FLOW_RATE, 0, 59)
rows = [f"{5 * i + 5},{flow}\n" for i, flow in enumerate(flows)]
Path("flow.csv").write_text("minute,flow\n" + "".join(rows))
