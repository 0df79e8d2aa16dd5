"""The counts and bounds of `make gpu-compile`, on a made-up program. This needs no GPU compiler."""

import pytest

from tools.gpu_compile import report
from tools.gpu_compile.hlo import Count, Program

TEXT = """
%product (p: f32[4,4]) -> f32[4,4] {
  ROOT %d = f32[4,4] dot(%p, %p), operand_precision={highest,highest}
}
%iterate (p: f32[4]) -> f32[4] {
  %a = f32[4] fusion(%p), calls=%product
  %b = f32[4] custom-call(%a), custom_call_target="__cublas$lt$matmul"
}
%one (p: f32[4]) -> f32[4] {
  %a = f32[4] copy(%p)
}
%with_cg (p: f32[4]) -> f32[4] {
  %w = f32[4] while(%p), condition=%c, body=%iterate, metadata={op_name="f/step/lanczos/while"}
}
%pass (p: f32[4]) -> f32[4] {
  %a = f32[4] conditional(%p), branch_computations={%one, %with_cg}
  %b = f32[4] while(%a), condition=%c, body=%one, metadata={op_name="f/step/while"}
  %k = f32[4] while(%b), condition=%c, body=%one, backend_config={"known_trip_count":{"n":"10"}}
  %r = f32[4] all-reduce-start(%k)
}
ENTRY %main (p: f32[4]) -> f32[4] {
  %a = f32[4] custom-call(%p), custom_call_target="__cublas$lt$matmul"
  %w = f32[4] while(%a), condition=%c, body=%pass, metadata={op_name="f/while"}
}
"""
OURS, PEER = "network, Kronecker", "network, optax.lbfgs"
GOOD = report.Figures(400, Count(119, 4), Count(60, 1), 250, {"all-reduce": 3}, 0, False)


def test_a_step_skips_cg_and_repeats_a_loop_of_known_count():
    program = Program(TEXT)
    assert (program.step(), program.cg_iteration()) == (Count(12, 3), Count(2, 1))
    assert (program.coarse_products("lanczos"), program.coarse_products()) == (1, 2)
    assert program.collectives == {"all-reduce": 1}


@pytest.mark.parametrize(
    "change",
    [
        {"step": Count(120, 4)},
        {"step": Count(119, 99)},
        {"step": None},
        {"cg": Count(60, 2)},
        {"work_space": 251},
        {"collectives": {"all-gather": 1}},
        {"coarse_products": 1},
        {"always_decomposes": True},
    ],
    ids=str,
)
def test_each_bound_can_be_broken(change):
    figures = {OURS: GOOD, PEER: GOOD._replace(work_space=100)}
    assert not list(report.broken_bounds(figures))
    assert len(list(report.broken_bounds(figures | {OURS: GOOD._replace(**change)}))) == 1
