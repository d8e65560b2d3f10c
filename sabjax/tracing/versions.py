"""All that differs between the supported versions of JAX, or that JAX still calls experimental."""

import re
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.experimental
import numpy as np

from sabjax.annotations import Equation, Jaxpr, Tensor

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def opened(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Tensor]]:
    """A jaxpr, closed or not, as its equations and the values of its `constvars`."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def source_file(function: Any) -> str:
    """Where the function behind a jaxpr or a derivative's rule was written, or "" if JAX does not know."""
    return getattr(getattr(opened(function)[0], "debug_info", None), "func_filename", None) or ""


def name_of(body: Jaxpr) -> str:
    """The name of the function behind a jaxpr."""
    return opened(body)[0].debug_info.func_name


def rule_of(eqn: Equation) -> Any:
    """The custom derivative of a call."""
    return eqn.params.get("jvp_jaxpr_fun") or eqn.params.get("bwd")


def forget_traces() -> None:
    """Empty the caches of traces that JAX lets grow without a bound. Compiled functions stay compiled."""
    for module, name in (("interpreters.partial_eval", "trace_to_jaxpr"), ("pjit", "_create_pjit_jaxpr")):
        getattr(getattr(sys.modules.get(f"jax._src.{module}"), name, None), "cache_clear", lambda: None)()


def forget_conversions() -> None:
    """Give JAX an empty table of the NumPy arrays that it has converted, which comes with naming their type again."""
    literals = sys.modules.get("jax._src.literals")
    if name_type := getattr(getattr(literals, "_jax", None), "set_typed_ndarray_type", None):
        name_type(literals.TypedNdArray)  # type: ignore[union-attr]


def scan_counts(eqn: Equation) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are its carry."""
    if "ft_in" in eqn.params:
        constants, carry, _ = eqn.params["ft_in"].unpack()
        return len(constants), len(carry)
    return eqn.params["num_consts"], eqn.params["num_carry"]


def bind(eqn: Equation, values: Sequence[Tensor], **changes: Any) -> list[Tensor]:
    """Apply an equation to new values, with some of its parameters changed."""
    if is_wide_callback(eqn):
        return _called_in_words(eqn, values)
    found: Any = eqn.primitive.get_bind_params(eqn.params | changes)
    functions, params = found if isinstance(found, tuple) else ((), found)
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*functions, *values, **params)
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def is_wide_callback(eqn: Equation) -> bool:
    """Whether `bind` must see this equation, wherever it is nested."""
    return eqn.primitive.name == "pure_callback" and is_wide(eqn)


def is_wide(eqn: Equation) -> bool:
    """Whether it takes or gives numbers of 64 bits."""
    return any(_is_wide(var.aval) for var in (*eqn.invars, *eqn.outvars))


def _is_wide(value: Any) -> bool:
    return str(value.dtype) in ("float64", "int64", "uint64")


def _called_in_words(eqn: Equation, values: Sequence[Tensor]) -> list[Tensor]:
    """XLA may call back on a thread of its own, where JAX rounds to 32 bits. So 64 bits travel as two words."""
    given, results = ([var.aval for var in variables] for variables in (eqn.invars, eqn.outvars))

    def callback(words: list[Tensor], _: Any) -> list[Tensor]:
        with enable_x64(True):
            pairs = zip(map(np.array, words), given, strict=True)
            arguments = [jax.device_put(w.view(a.dtype)[..., 0] if _is_wide(a) else w) for w, a in pairs]
            outputs = list(zip(map(np.asarray, eqn.params["callback"](*arguments)), results, strict=True))
        if wrong := [(out.dtype, a.dtype) for out, a in outputs if out.dtype != a.dtype]:
            raise TypeError(f"The callback returns {wrong[0][0]}, but declares {wrong[0][1]}. Convert its result.")
        return [out[..., None].copy().view(np.uint32) if _is_wide(a) else out for out, a in outputs]

    cast = jax.lax.bitcast_convert_type
    words = [cast(value, np.uint32) if _is_wide(a) else value for value, a in zip(values, given, strict=True)]
    # Bits have the derivative 0. The floats go along, so that JAX still refuses to differentiate a callback.
    floats = [jax.numpy.float32(value) for value, a in zip(values, given, strict=True) if a.dtype == np.float64]
    shapes = [jax.ShapeDtypeStruct(*((*a.shape, 2), np.uint32) if _is_wide(a) else (a.shape, a.dtype)) for a in results]
    found = jax.pure_callback(callback, shapes, words, floats, vmap_method=eqn.params["vmap_method"])
    return [cast(out, a.dtype) if _is_wide(a) else out for out, a in zip(found, results, strict=True)]


def is_partitionable(eqn: Equation) -> bool:
    """Whether an equation draws by JAX's default Threefry stream, and not by its former one."""
    with eqn.ctx.manager:
        return bool(jax.config.values.get("jax_threefry_partitionable", True))


def cpu_options(serial: bool, own_sums: bool) -> dict[str, Any]:
    """XLA's options for a CPU: the widest vectors, one core if `serial`, and its own loops for sums if `own_sums`.

    Along lanes a sum is short, and the call of a library costs more than it saves.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if serial:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if own_sums and jax.__version_info__ >= (0, 10):
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options


def brief_options(effort: int) -> dict[str, Any]:
    """XLA's options for a CPU program that runs for a moment, so that compiling it is most of its cost."""
    options = {"xla_backend_optimization_level": effort, "xla_llvm_disable_expensive_passes": True}
    options["xla_cpu_parallel_codegen_split_count"] = 1
    return options | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {})


def serialized(executable: Any) -> Any:
    """A compiled program, in a form that pickles, unless it calls a library that JAX sets up only while lowering."""
    from jax.experimental import serialize_executable

    if outside := re.findall(r'custom_call_target="(?!__|TopK)([^"]*)', executable.as_text()):
        raise ValueError(f"The program calls {outside[0]}.")
    return serialize_executable.serialize(executable)


def deserialized(parts: Any, devices: list[Any]) -> Any:
    """The compiled program again."""
    from jax.experimental import serialize_executable

    return serialize_executable.deserialize_and_load(parts[0], parts[1], parts[2], devices[0].client, devices)


def gathered(array: Any) -> Any:
    """Every process's array, stacked."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(array)
