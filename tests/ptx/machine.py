"""Runs all threads of a grid side by side, one instruction at a time."""

from collections import defaultdict

import numpy as np

from .arithmetic import TYPES, high_product, operation
from .memory import Fault, Memory
from .parsing import entries
from .registers import Registers

WARP = 32
# Arrays lie this far apart, so that an overrun meets no other.
_GAP = 4096
_PARAMETER_BYTES = 16
# Where generic addresses see a thread's stack.
_STACK_WINDOW = 2**48
# All threads of a block must reach these together.
_COLLECTIVE = ("bar", "shfl", "mma", "ldmatrix")
# Far more than any test needs; it ends a kernel that would never end.
_MOST_INSTRUCTIONS = 2_000_000


def run(module, blocks, threads, shared, arguments, clock=None):
    """Launches the kernel on integers and on NumPy arrays, which it updates in place.

    Returns the instructions that were executed, summed over the threads. With a `clock` the launch
    is timed, and is neither watched for races nor cut short.
    """
    arrays = {id(each): each for each in arguments if isinstance(each, np.ndarray)}
    arrays |= {name: np.frombuffer(table, np.uint8) for name, table in module.tables.items()}
    grid = Grid(module, blocks, threads, shared, arrays, clock)
    values = [grid.addresses.get(id(each), each) for each in arguments]
    parameters = [np.full((grid.size, 1), int(x) % 2**64, np.uint64).view(np.uint8) for x in values]
    with np.errstate(all="ignore"):
        Call(grid, module.functions[module.entry], parameters).run(np.ones(grid.size, bool))
    for key, array in arrays.items():
        if key not in module.tables:
            array.reshape(-1).view(np.uint8)[:] = grid.memory["global"].bytes[grid.span(key, array)]
    return grid.thread_instructions


class Grid:
    def __init__(self, module, blocks, threads, shared, arrays, clock):
        self.clock, self.blocks = clock, blocks
        self.functions, self.size = module.functions, blocks * threads
        self.thread = np.arange(self.size)
        block = self.thread // threads
        self.instructions = self.thread_instructions = 0
        self.addresses, end = _laid_out({key: a.nbytes for key, a in arrays.items()}, _GAP)
        stack = {name: n for f in self.functions.values() for name, n in f.arrays.items()}
        on_stack, stack_bytes = _laid_out(stack, 16)
        self.memory = {
            "global": Memory("global", end, 0 * block),
            "shared": Memory("shared", shared, block),
            "local": Memory("local", stack_bytes, self.thread),
        }
        everywhere = self.memory["global"]
        everywhere.allocated[:] = False
        for key, array in arrays.items():
            everywhere.bytes[self.span(key, array)] = array.reshape(-1).view(np.uint8)
            everywhere.allocated[self.span(key, array)] = True
        self.ordered_by_barriers = []
        if clock is None:
            everywhere.watch(block, "blocks")
            for space in ("global", "shared"):
                self.ordered_by_barriers.append(
                    self.memory[space].watch(self.thread // WARP, "warps")
                )
        symbols = {name: self.addresses[name] for name in module.tables} | on_stack
        self.symbols = {name: np.full(self.size, at) for name, at in symbols.items()}
        self.symbols |= {
            "global_smem": 0 * block,
            "%tid.x": self.thread % threads,
            "%ctaid.x": block,
        }

    def span(self, key, array):
        return slice(self.addresses[key], self.addresses[key] + array.nbytes)


def _laid_out(sizes, gap):
    addresses, end = {}, gap
    for key, size in sizes.items():
        addresses[key] = end
        end += (size // gap + 2) * gap
    return addresses, end


class Call:
    """One call of a function. Methods named `_do_…` are the instructions that do not only compute."""

    def __init__(self, grid, function, arguments):
        self._grid, self._function = grid, function
        self._registers = Registers(grid.size, grid.symbols)
        self._parameters = defaultdict(lambda: np.zeros((grid.size, _PARAMETER_BYTES), np.uint8))
        self._parameters.update(zip(function.parameters, arguments, strict=True))
        self._carry = np.zeros(grid.size, np.uint64)

    def run(self, threads):
        """Threads that have parted run in turn, the earliest first, so that they meet again."""
        code, waiting = self._function.code, {0: threads}

        def go(place, those):
            if those.any():
                waiting[place] = waiting[place] | those if place in waiting else those

        while waiting:
            free = [place for place in waiting if code[place].name not in _COLLECTIVE]
            place = min(free or waiting)
            instruction, here = code[place], waiting.pop(place)
            self._count(instruction, here)
            guard = instruction.guard
            active = here & self._registers.get(guard, "pred") if guard else here
            if instruction.name == "bra":
                go(self._function.labels[instruction.operands[0]], active)
            elif instruction.name != "ret" and active.any():
                self._execute(instruction, active)
            go(place + 1, here & ~active if instruction.name in ("bra", "ret") else here)
        return self._parameters["func_retval0"]

    def _count(self, instruction, threads):
        self._grid.thread_instructions += np.count_nonzero(threads)
        self._grid.instructions += 1
        if self._grid.clock is not None:
            self._grid.clock.note(instruction)
        elif self._grid.instructions > _MOST_INSTRUCTIONS:
            raise Fault("the kernel does not end")

    def _execute(self, instruction, active):
        _, name, modifiers, operands = instruction
        registers, self._active = self._registers, active
        registers.active = None if active.all() else active
        try:
            by_block = active.reshape(self._grid.blocks, -1)
            if name in _COLLECTIVE and (by_block.any(1) != by_block.all(1)).any():
                raise Fault("not all threads arrive")
            if name in ("addc", "subc", "madc") or "cc" in modifiers:
                self._with_carry(name, modifiers, *operands)
            elif special := getattr(self, f"_do_{name}", None):
                special(modifiers, *operands)
            else:
                function, takes, gives = operation(name, modifiers)
                values = (registers.get(*each) for each in zip(operands[1:], takes, strict=True))
                registers.set(operands[0], gives, function(*values))
        except Fault as fault:
            raise Fault(f"{fault}, at `{instruction}`") from None

    def _with_carry(self, name, modifiers, target, *sources):
        if modifiers[-1] not in ("u32", "s32"):
            raise NotImplementedError(f"{name} with a carry in {modifiers[-1]}")
        *first, last = (self._registers.get(each, modifiers[-1]) for each in sources)
        if name.startswith("mad"):
            first = [(high_product if "hi" in modifiers else np.multiply)(*first)]
        a, b = (x.view(np.uint32).astype(np.uint64) for x in (first[0], last))
        b = b + self._carry if name.endswith("c") else b
        total = a - b if name.startswith("sub") else a + b
        if "cc" in modifiers:
            self._carry = np.where(self._active, total >> 32 & 1, self._carry)
        self._registers.set(target, "u32", total)

    def _located(self, modifiers, operand):
        """The memory, the addresses of the active threads, and those threads."""
        base, offset = _address(operand)
        space = modifiers[0].removesuffix("::cta")
        if space not in self._grid.memory:
            space, offset = "local", offset - _STACK_WINDOW
        # Shared and local addresses have 32 bits.
        kind = "s32" if modifiers[0].startswith(("shared", "local")) else "s64"
        addresses = self._registers.get(base, kind)[self._active].astype(np.int64) + offset
        return self._grid.memory[space], addresses, self._grid.thread[self._active]

    def _do_ld(self, modifiers, target, source):
        size = TYPES[modifiers[-1]].itemsize * len(entries(target))
        if modifiers[0] == "param":
            name, offset = _address(source)
            data = self._parameters[name][:, offset : offset + size].copy()
        else:
            memory, addresses, threads = self._located(modifiers, source)
            data = np.zeros((self._grid.size, size), np.uint8)
            data[threads] = memory.load(addresses, threads, size)
        self._registers.set_bytes(target, modifiers[-1], data)

    def _do_st(self, modifiers, target, source):
        data = self._registers.get_bytes(source, modifiers[-1])[self._active]
        if modifiers[0] == "param":
            name, offset = _address(target)
            self._parameters[name][self._active, offset : offset + data.shape[1]] = data
        else:
            memory, addresses, threads = self._located(modifiers, target)
            memory.store(addresses, threads, data)

    def _do_cvta(self, modifiers, target, source):
        shift = {("local",): _STACK_WINDOW, ("to", "local"): -_STACK_WINDOW, ("to", "global"): 0}
        self._registers.set(
            target, "s64", self._registers.get(source, "s64") + shift[modifiers[:-1]]
        )

    def _do_call(self, modifiers, result, name, arguments):
        given = [self._parameters[each] for each in entries(arguments)]
        returned = Call(self._grid, self._grid.functions[name], given).run(self._active)
        self._parameters[entries(result)[0]][self._active] = returned[self._active]

    def _do_bar(self, modifiers, *operands):
        if "warp" not in modifiers:
            for accesses in self._grid.ordered_by_barriers:
                accesses.forget()

    def _do_shfl(self, modifiers, target, source, choice, last_lane, members):
        if last_lane != "31" or modifiers[1] not in ("bfly", "idx"):
            raise NotImplementedError(f"shfl.{modifiers[1]} up to lane {last_lane}")
        thread, choice = self._grid.thread, self._registers.get(choice, "s32") % WARP
        other = thread ^ choice if modifiers[1] == "bfly" else thread // WARP * WARP + choice
        self._registers.set(target, "b32", self._registers.get(source, "b32")[other])

    def _do_mma(self, modifiers, target, left, right, addend):
        if modifiers[2:6] != ("m8n8k4", "row", "col", "f64"):
            raise NotImplementedError(".".join(["mma", *modifiers]))
        # In the order of the lanes, a warp holds A and Bᵀ, and the sum two entries to a lane.
        a, b, c = (
            self._registers.get_bytes(each, "f64").view(float) for each in (left, right, addend)
        )
        product = np.einsum("wik,wjk->wij", a.reshape(-1, 8, 4), b.reshape(-1, 8, 4))
        self._registers.set_bytes(target, "f64", (product.reshape(-1, 2) + c).view(np.uint8))

    def _do_ldmatrix(self, modifiers, target, source):
        if "trans" in modifiers:
            raise NotImplementedError("ldmatrix.trans")
        # Lanes 8i to 8i + 7 point to the rows of matrix i, and four lanes share each row.
        thread, lane = self._grid.thread, self._grid.thread % WARP
        memory, rows, _ = self._located(("shared",), source)
        for matrix, register in enumerate(entries(target)):
            addresses = rows[thread - lane + 8 * matrix + lane // 4] + 4 * (lane % 4)
            self._registers.set_bytes(register, "b32", memory.load(addresses, thread, 4))


def _address(operand):
    base, _, offset = operand.strip("[]").partition("+")
    return base, int(offset or "0", 0)
