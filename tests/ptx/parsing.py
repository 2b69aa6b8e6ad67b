"""From the text of a PTX module to functions and instructions."""

import re
from typing import NamedTuple

_FUNCTION = re.compile(
    r"\.(?:entry|func)\s+(?:\((?P<result>[^)]*)\)\s*)?(?P<name>[\w$]+)\s*\((?P<parameters>[^)]*)\)"
    r"[^{;]*\{(?P<body>.*?)^\}\s*$",
    re.S | re.M,
)
_TABLE = re.compile(r"\.global \.align \d+ \.b8 ([\w$]+)\[(\d+)\] = \{([^}]*)\}")
_STATEMENT = re.compile(
    r"[\s{}]*(?P<labels>(?:[\w$]+:\s[\s{}]*)*)(?:@(?P<guard>!?[%\w]+)\s+)?(?P<opcode>\S*)(?P<rest>.*)",
    re.S,
)
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|\([^)]*\)|[^,\s]+")


class Instruction(NamedTuple):
    """`@%p1 add.rn.f32 a, b, c` has the guard %p1, the name add and the modifiers rn and f32."""

    guard: str | None
    name: str
    modifiers: tuple[str, ...]
    operands: tuple[str, ...]

    def __str__(self):
        return f"{'.'.join([self.name, *self.modifiers])} {', '.join(self.operands)}"


class Function(NamedTuple):
    parameters: list[str]
    code: list[Instruction]
    labels: dict[str, int]
    # The bytes of each array on the stack.
    arrays: dict[str, int]


class Module(NamedTuple):
    entry: str
    functions: dict[str, Function]
    tables: dict[str, bytes]


def parse(ptx):
    # Nested scopes are indented, so a brace that begins a line ends a function.
    text = re.sub(
        r"//.*|^\s*\.loc\s.*", "", re.sub(r"(?m)^\}(?=\s*// end inline)", " }", ptx), flags=re.M
    )
    functions = {found["name"]: _function(found) for found in _FUNCTION.finditer(text)}
    tables = {
        name: bytes(map(int, values.split(","))).ljust(int(size), b"\0")
        for name, size, values in _TABLE.findall(text)
    }
    return Module(re.search(r"\.entry\s+([\w$]+)", text)[1], functions, tables)


def entries(operand):
    """The parts of `{a,b}` or `(a,b)`, or a plain operand alone."""
    return [part for part in operand.strip("{}()").split(",") if part]


def _function(found):
    code, labels, arrays = [], {}, {}
    for statement in found["body"].split(";"):
        parts = _STATEMENT.fullmatch(statement)
        labels |= dict.fromkeys(re.findall(r"[\w$]+", parts["labels"]), len(code))
        if parts["opcode"] == ".local":
            name, size = re.search(r"(\w+)\[(\d+)\]", parts["rest"]).groups()
            arrays[name] = int(size)
        elif parts["opcode"] and not parts["opcode"].startswith("."):
            name, *modifiers = parts["opcode"].split(".")
            operands = tuple("".join(each.split()) for each in _OPERAND.findall(parts["rest"]))
            code.append(Instruction(parts["guard"], name, tuple(modifiers), operands))
    parameters = [each.split()[-1] for each in found["parameters"].split(",") if each.strip()]
    return Function(parameters, code, labels, arrays)
