"""The parts of a program that the tuned engine replaces before it is traced."""

from dataclasses import replace

import jax

from sabjax.annotations import PyTree
from sabjax.contract.method import sites
from sabjax.kernel.cpu.convolution import Convolutions
from sabjax.kernel.cpu.picking import on_shares
from sabjax.kernel.program import Program
from sabjax.kernel.samples import Several
from sabjax.tracing import Traced, pytree, walk


@pytree
class _Sliced(Traced):
    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.interpret(Convolutions(), arguments)[0]


def tuned(program: Program, runs: int) -> tuple[Program, bool]:
    """The same program, and whether its gradients have become products with all the data, which runs should share."""
    by_products = on_shares(program.estimator) if runs >= 8 else None
    program = replace(program, estimator=Several.for_step(by_products or program.estimator, sites(program.method.step)))

    def convolves(part: PyTree) -> bool:
        return type(part) is Traced and any(Convolutions().wants(eqn) for eqn, _ in walk(part.code.jaxpr))

    def sliced(part: PyTree) -> PyTree:
        return _Sliced(part.constants, part.code) if convolves(part) else part

    return jax.tree.map(sliced, program, is_leaf=lambda part: isinstance(part, Traced)), by_products is not None
