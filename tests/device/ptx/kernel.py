"""Parsing a kernel, and running its blocks and warps."""

import random
import re
from collections import Counter

import numpy as np

from .accesses import access, load_matrices
from .arithmetic import lanewise, repack
from .memory import ADDRESS_BITS, Block, Buffer, Fault, Pointer, some
from .registers import EVERY, TYPES, Warp, reader
from .warps import matrix_product, reduction, shuffle

SCHEDULES = ("forward", "backward", "shuffled")  # the last also switches warps at every memory access
GARBAGE = 0xFFF7DEADFFC7BEEF  # in a register that was never written: NaN at either width
SHARED_LIMIT = 163 << 10  # bytes, on sm_80


class Instruction:
    def __init__(self, text, place):
        guard, opcode, rest = re.fullmatch(r"(?:@(!?%?\w+)\s+)?(\S+)\s*(.*)", text, re.S).groups()
        self.name, *suffixes = opcode.replace("::cta", "").split(".")
        operands = [each.strip() for each in re.findall(r"\s*(\{[^}]*\}|\[[^]]*\]|[^,]+)", rest)]
        self.text, self.place, self.guard = " ".join(text.split()), place, guard and reader(guard, TYPES["pred"])
        types, flags = [TYPES[s] for s in suffixes if s in TYPES], [s for s in suffixes if s not in TYPES]
        self.is_barrier = self.name in ("bar", "barrier") and "warp" not in flags
        self.is_collective = self.name in ("bar", "barrier", "shfl", "redux", "ldmatrix", "mma")
        self.is_access = self.name in ("ld", "st") and "param" not in flags
        self.operands = operands
        self.act = self._action(flags, types, operands)

    def _action(self, flags, types, operands):
        if self.name in ("bra", "ret") or (self.name in ("bar", "barrier") and "sync" in flags):
            return None
        if self.name in ("ld", "st") and flags[0] in ("param", "global", "shared"):
            return access(self.name, flags[0], types[0], operands)
        if self.name == "ldmatrix" and "trans" not in flags:
            return load_matrices(operands)
        if self.name == "mma" and flags[3:] in (["row", "col", "tf32", "tf32"], ["row", "col"]):
            return matrix_product(list(map(int, re.findall(r"\d+", flags[2]))), types[0], operands)
        if self.name in ("shfl", "redux"):
            if operands[-1] not in ("-1", "0xffffffff") and not operands[-1].startswith("%"):
                raise NotImplementedError(f"part of a warp: {self.text}")
            return shuffle(flags[1], operands) if self.name == "shfl" else reduction(flags[1], types[0], operands)
        if self.name == "mov" and "{" in "".join(operands):
            return repack(types[0], *operands)
        return lanewise(self.name, flags, types, operands)


class Kernel:
    """One `.entry`. `shared` is its dynamic shared memory in bytes."""

    def __init__(self, ptx, shared):
        ptx = re.sub(r"//.*", "", ptx)
        files = {n: path.rpartition("/")[2] for n, path in re.findall(r'\.file\s+(\d+)\s+"([^"]*)"', ptx)}
        entry = re.search(r"\.entry\s+(\w+)\((.*?)\)(.*?)\{(.*?)^\}\s*(?:\.file|\.section|\Z)", ptx, re.S | re.M)
        self.name, parameters, directives, body = entry.groups()
        declared = re.findall(r"\.param \.(\w+)[^,]*?(\w+_\d+)", parameters)
        self.parameters = [(name, TYPES[kind]) for kind, name in declared]
        self.threads, self.shared = int(re.search(r"\.(?:req|max)ntid (\d+)", directives)[1]), shared
        self.shared_word = "u1" if re.search(r"\.shared\S*\.[bsu](8|16)\s+[\[%{]", body) else "u4"
        self.code, self.labels, self.registers, place = [], {}, {}, "?"
        for line in (line.strip() for line in body.splitlines()):
            if found := re.match(r"\.loc\s+(\d+)\s+(\d+)", line):
                place = f"{files.get(found[1])}:{found[2]}"
            elif line.endswith(":"):
                self.labels[line[:-1]] = len(self.code)
            else:
                for statement in filter(None, (each.strip("{} \t") for each in line.split(";"))):
                    self._add(statement + "}" * (statement.count("{") - statement.count("}")), place)

    def _add(self, statement, place):
        if found := re.fullmatch(r"\.reg\s+\.(\w+)\s+(\S+?)(?:<(\d+)>)?", statement):
            kind, name, count = found.groups()
            garbage = np.full(32, GARBAGE, "u8").astype(bool if kind == "pred" else f"u{TYPES[kind].itemsize}")
            self.registers |= dict.fromkeys([f"{name}{i}" for i in range(int(count))] if count else [name], garbage)
        elif not statement.startswith(".pragma"):
            self.code.append(Instruction(statement, place))

    def _run_warp(self, warp, limit):
        """Yields each barrier that the warp reaches, and None after each memory access."""
        groups, waiting, alive = {0: EVERY}, {}, 32

        def join(among, counter, mask):
            mask = mask | among[counter] if counter in among else mask
            if lanes := some(mask):
                among[counter] = EVERY if lanes == 32 else mask

        while groups:
            counter = min(groups)
            mask = groups.pop(counter)
            while True:
                step = self.code[counter]
                if step.is_collective and (mask is not EVERY or waiting):
                    join(waiting, counter, mask)
                    if waiting[counter].sum() < alive:
                        break
                    mask = waiting.pop(counter)
                active = mask if step.guard is None else mask & step.guard(warp)
                warp.executed += 1
                counter += 1
                if step.name in ("bra", "ret"):
                    if warp.executed > limit:
                        raise Fault("runaway", f"{self.name} at {step.place}")
                    if step.name == "bra":
                        join(groups, self.labels[step.operands[0]], active)
                    else:
                        alive -= active.sum()
                    join(groups, counter, mask & ~active)
                    break
                if step.is_barrier:
                    yield step
                elif step.act and (active is EVERY or some(active)):
                    try:
                        step.act(warp, active)
                    except Fault as fault:
                        fault.args = (f"{fault} in {self.name} at {step.place}: {step.text}",)
                        raise
                    if step.is_access:
                        yield None
                if counter in groups:
                    join(groups, counter, mask)
                    break
        if waiting:
            raise Fault("deadlock", f"part of a warp waits at {self.code[min(waiting)].place}")

    def _run_block(self, block, registers, schedule, chance, limit):
        """Returns the block's critical path: over its epochs, the sum of the busiest warp's work."""
        warps = [Warp(block, number, registers) for number in range(self.threads // 32)]
        runs, path = [self._run_warp(warp, limit) for warp in warps], Counter()
        while True:
            before, running, stops = [warp.executed for warp in warps], list(runs), []
            while running:
                run = chance.choice(running) if schedule == "shuffled" else running[-(schedule == "backward")]
                if (stop := next(run, "end")) is not None:
                    running.remove(run)
                    stops.append(stop)
            if any(stop is not stops[0] for stop in stops):
                raise Fault("deadlock", f"the warps of {self.name} wait at different barriers")
            path["path"] += max(warp.executed - count for warp, count in zip(warps, before, strict=True))
            block.epoch += 1
            if stops[0] == "end":
                block.counts["instructions"] += sum(warp.executed for warp in warps)
                return path
            path["barriers"] += 1

    def launch(self, blocks, arguments, schedule="forward", seed=0, detect=True, limit=10**7):
        """Run on `Pointer`s and integers, in place. `path` and `barriers` are the slowest block's."""
        if not 0 <= blocks < 2**31 or self.threads > 1024 or self.shared > SHARED_LIMIT:
            raise Fault("launch", f"{blocks} blocks of {self.threads} threads and {self.shared} shared bytes")
        buffers = list(dict.fromkeys(each.buffer for each in arguments if isinstance(each, Pointer)))
        registers = self.registers | {"%nctaid.x": np.full(32, blocks, "u4")}
        for (name, kind), value in zip(self.parameters, arguments, strict=True):
            if isinstance(value, Pointer):
                value = (buffers.index(value.buffer) + 1 << ADDRESS_BITS) + value.offset
            registers[name] = np.full(32, value, f"i{kind.itemsize}")  # NumPy refuses one that does not fit
        chance, counts, slowest, epoch = random.Random(seed), Counter(), Counter(), 1
        order = list(range(blocks))[:: -1 if schedule == "backward" else 1]
        with np.errstate(all="ignore"):
            for number in chance.sample(order, blocks) if schedule == "shuffled" else order:
                shared = Buffer(
                    "shared memory", np.full(self.shared, 0xAB, "u1").view(self.shared_word), initialised=False
                )
                block = Block(buffers, shared, counts, detect, epoch, epoch)
                own = registers | {"%ctaid.x": np.full(32, number, "u4")}
                slowest |= self._run_block(block, own, schedule, chance, limit)
                epoch = block.epoch
        return counts + slowest
