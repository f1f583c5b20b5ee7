"""A compiled form without its mesh and data, so that it can serve a like problem."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from math import prod
from typing import Any

import dolfinx.jit
import ufl
from dolfinx import fem

from .ffcx_faults import replace_for_now
from .jit import compile_form


def inputs_of(form: ufl.Form) -> list[Any]:
    """Its Functions and Constants, in the order by which its signature numbers them."""
    return [*form.coefficients(), *form.constants()]


class Kernel:
    """Of a form that was derived from `parent`. It holds on to no mesh, Function or Constant."""

    def __init__(self, form: ufl.Form, parent: ufl.Form) -> None:
        places = {id(x): place for place, x in enumerate(inputs_of(parent))}
        self._places = [places[id(x)] for x in inputs_of(form)]
        self.measures = [(x.integral_type(), x.subdomain_id()) for x in form.integrals()]
        compile_kernels = dolfinx.jit.ffcx_jit

        def recording(*arguments: Any, **options: Any) -> Any:
            self._compiled = compile_kernels(*arguments, **options)
            return self._compiled

        with ExitStack() as stack:
            replace_for_now(stack, dolfinx.jit, "ffcx_jit", recording)
            compile_form(form)

    def data(self, parent: ufl.Form) -> list[Any]:
        """The Functions and Constants of `parent` that it reads."""
        inputs = inputs_of(parent)
        return [inputs[place] for place in self._places]

    def bound(self, parent: ufl.Form, spaces: Sequence[Any]) -> fem.Form:
        """On the mesh, tags and data of a `parent` with the first one's signature."""
        tags = {x.integral_type(): x.subdomain_data() for x in parent.integrals()}
        arguments = [ufl.Argument(space, number) for number, space in enumerate(spaces)]
        # Of a compiled form, DOLFINx reads only the measures and which terminals there are.
        mention = prod(x[(0,) * len(x.ufl_shape)] for x in (*arguments, *self.data(parent)))
        domain = parent.ufl_domain()
        outline = [
            ufl.Integral(mention, kind, domain, part, {}, tags[kind])
            for kind, part in self.measures
        ]
        with ExitStack() as stack:
            replace_for_now(stack, dolfinx.jit, "ffcx_jit", lambda *_, **__: self._compiled)
            return fem.form(ufl.Form(outline))
