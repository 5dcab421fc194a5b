"""Gives gdb the symbols of a node's modules as they come, and the kernel's lx- commands."""

import os
import sys
from collections.abc import Iterator

import gdb

# The address of each module's code, by the file that gdb has read for it.
loaded: dict[str, int] = {}


def ask(question: str) -> str:
    """The path that the node's GDB server answers with, which may be empty."""
    return gdb.execute(f"monitor {question}", to_string=True).removesuffix("\n")


def container_of(pointer: gdb.Value, kind: str, member: str) -> gdb.Value:
    return gdb.parse_and_eval(f"({kind} *)({int(pointer)} - (long)&(({kind} *)0)->{member})")


def modules() -> Iterator[gdb.Value]:
    head = gdb.parse_and_eval("&modules")
    link = head["next"]
    while int(link) not in (0, int(head)):
        yield container_of(link, "struct module", "list")
        link = link["next"]


def sections(module: gdb.Value) -> Iterator[tuple[str, int]]:
    """As /sys/module lists them. Linux 6.14 has moved the address into the attribute."""
    if not int(module["sect_attrs"]):
        return
    entry = module["sect_attrs"]["grp"]["bin_attrs"]
    while int(attribute := entry.dereference()):
        address = attribute["private"]
        if not int(address):
            address = container_of(attribute, "struct module_sect_attr", "battr")["address"]
        yield attribute["attr"]["name"].string(), int(address)
        entry += 1


def quoted(text: str) -> str:
    return "".join(it if it.isalnum() else "\\" + it for it in text)


def load(module: gdb.Value) -> None:
    """The node has chosen the names, so only plain ones go into a command."""
    name = module["name"].string()
    places = {key: at for key, at in sections(module) if key.isascii() and key.isprintable()}
    code = places.pop(".text", None)
    path = ask(f"module {name}") if name.isidentifier() and code else ""
    if code is None or not os.path.isfile(path) or loaded.get(path) == code:
        return
    if path in loaded:
        gdb.execute(f"remove-symbol-file -a {loaded[path]:#x}", to_string=True)
    others = " ".join(f"-s {quoted(key)} {at:#x}" for key, at in places.items())
    gdb.execute(f"add-symbol-file {quoted(path)} {code:#x} {others}", to_string=True)
    loaded[path] = code


def load_all() -> None:
    for module in modules():
        load(module)


class ModuleLoad(gdb.Breakpoint):
    """Passed by each module after it has its addresses, and before any of its code runs."""

    def stop(self) -> bool:
        load_all()
        return False


def past_patched_code(function: str) -> str:
    """The function's first instruction that ftrace does not check and rewrite."""
    start = int(gdb.parse_and_eval(f"(unsigned long)&{function}"))
    first = gdb.selected_inferior().architecture().disassemble(start, count=3)
    kinds = ("endbr", "nop", "call")
    plain = (it["addr"] for it in first if not str(it["asm"]).startswith(kinds))
    return f"*{next(plain, start)}"


def load_kernels_commands() -> None:
    scripts = os.path.join(ask("tree"), "scripts/gdb")
    if os.path.isfile(os.path.join(scripts, "linux/constants.py")):
        sys.path.insert(0, scripts)
        for script in ("../../vmlinux-gdb.py", "vmlinux-gdb.py"):
            if os.path.isfile(path := os.path.join(scripts, script)):
                gdb.execute(f"source {path}")
                return


if not gdb.selected_inferior().threads():
    gdb.write("cxlpod: the node has stopped, or has another debugger\n", gdb.STDERR)
elif not gdb.lookup_static_symbol("do_init_module"):
    gdb.write(
        "cxlpod: this kernel has no debug information: see `cxlpod kernel build --debug`\n",
        gdb.STDERR,
    )
else:
    ModuleLoad(past_patched_code("do_init_module"), internal=True)
    load_all()
    load_kernels_commands()
