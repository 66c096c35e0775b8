"""A kernel as PTX, NVIDIA's assembly language, and the call by which XLA launches it."""

import re
from functools import cache

import llvmlite.binding as llvm

from sweeps.backend import cuda_toolkit
from sweeps.backend.compiler.kernel import BLOCK_THREADS, PLACE, POINTER, SHARED, Kernel
from sweeps.backend.compiler.operations import LIBM

TARGET = "__gpu$xla.gpu.ptx"  # a name that is internal to XLA, so `auto` tries it in a child first
ENTRY = "sweeps_kernel"

_TRIPLE = "nvptx64-nvidia-cuda"
_OLDEST_CARD = "sm_60"  # the driver compiles this PTX for any later card
_HEADER_END = ".address_size 64\n"
_PLACE = f"""
define internal {PLACE} alwaysinline {{
  %bytes = mul i64 %offset, %spacing
  %at = getelementptr i8, {POINTER} %start, i64 %bytes
  ret {POINTER} %at
}}
"""


def launch_config(kernel: Kernel) -> str:
    """The configuration of a call to `TARGET`, as an MLIR dictionary."""
    code = re.sub(r'["\\\n\t]', lambda match: f"\\{ord(match[0]):02X}", to_ptx(kernel))
    return (
        f'{{name="{ENTRY}", kernel_type="ptx", kernel_data="{code}", shared_mem_bytes=0, '
        f"grid_x={kernel.blocks}, grid_y=1, grid_z=1, "
        f"block_x={BLOCK_THREADS}, block_y=1, block_z=1}}"
    )


def to_ptx(kernel: Kernel) -> str:
    """Generate code for a kernel. The program is already simplified, and `ptxas` does the rest."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(_OLDEST_CARD, opt=1)
    header = f'target triple = "{_TRIPLE}"\ntarget datalayout = "{machine.target_data}"\n'
    text = "".join([header, _PLACE, *map(_libm_call, kernel.libm), kernel.text, _entry(kernel)])
    context = llvm.create_context()
    module = llvm.parse_assembly(text, context)
    if kernel.libm:
        module.link_in(llvm.parse_bitcode(_libdevice(), context))
    for function in module.functions:
        if function.name != ENTRY and not function.is_declaration:
            function.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_always_inliner_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    # Unrolling the loops that are left would take `ptxas` longer than it saves.
    return machine.emit_assembly(module).replace(_HEADER_END, f'{_HEADER_END}.pragma "nounroll";\n')


@cache
def _libdevice() -> bytes:
    return cuda_toolkit.find(cuda_toolkit.LIBDEVICE).read_bytes()


def _libm_call(name: str) -> str:
    """The text of a function of the C library, in terms of NVIDIA's."""
    args = ", ".join(f"double %{letter}" for letter in "ab"[: LIBM[name]])
    return (
        f"declare double @__nv_{name}({args})\n"
        f"define internal double @{name}({args}) alwaysinline {{\n"
        f"%result = call double @__nv_{name}({args})\nret double %result\n}}\n"
    )


def _entry(kernel: Kernel) -> str:
    """The text of the kernel itself, to which XLA passes all operands and then all results."""
    names = [f"%operand{i}" for i in range(len(kernel.is_written))]
    in_place = [name for name, written in zip(names, kernel.is_written, strict=True) if written]
    used = ", ".join(f"{POINTER} {name}" for name in ["%scratch", *names])
    parameters = ", ".join(
        f"{POINTER} noalias {name}"
        for name in [*names, "%scratch", *(f"{name}.again" for name in in_place)]
    )
    shared = f"[{max(kernel.shared_words, 1) * BLOCK_THREADS} x i64]"
    return f"""
@shared = internal addrspace(3) global {shared} undef, align 8
define ptx_kernel void @{ENTRY}({parameters}) #0 {{
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %in.block = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %before = mul i32 %block, {BLOCK_THREADS}
  %short = add i32 %before, %in.block
  %number = zext i32 %short to i64
  %column = getelementptr i64, {SHARED} @shared, i32 %in.block
  call void @thread(i64 %number, ptr null, {SHARED} %column, {used})
  ret void
}}
attributes #0 = {{ "nvvm.reqntid"="{BLOCK_THREADS}" "nvvm.minctasm"="1" }}
"""
