"""The paper's two programs in IL, and random ones that always end."""

import itertools
import os
import random

from lvish.incremental.machine import Call, Fun, If, Let, Memo, Pop, Program, Push, Update, parse

# Figure 5. A node is [tag, leaf value or operator, left, right].
LEAF, BINOP, PLUS, MINUS = 0, 1, 0, 1
EVALUATE = parse("""
    let fun eval(root). memo
      let fun eval_right(l).
        let fun eval_op(r). update
          let op = read(root[1]) in
          if op then let difference = l - r in pop (difference)
          else let sum = l + r in pop (sum)
        in
        push eval_op do update
          let right = read(root[3]) in eval(right)
      in
      update
      let tag = read(root[0]) in
      if tag then
        push eval_right do update
          let left = read(root[2]) in eval(left)
      else let leaf_val = read(root[1]) in pop (leaf_val)
    in eval(tree)
""")

# Figure 6, with each version of its inner loop from Figure 8.
_NEXT = """let j = i + 2 in let more = j < len in
           if more then for_loop(j) else let half = len / 2 in while_loop(half)"""
_STEP = """let m_ptr = alloc(1) in
           let fun after_max(). update
             let m_val = read(m_ptr[0]) in
             let to = i / 2 in let _ = write(arr[to], m_val) in {}
           in
           push after_max do update
             let a = read(arr[i]) in let k = i + 1 in let b = read(arr[k]) in max(a, b, m_ptr)"""
_LOOPS = {
    "a": _STEP.format(_NEXT),
    "b": _STEP.format(f"memo {_NEXT}"),
    "c": f"let fun for_next(). {_NEXT} in push for_next do {_STEP.format('pop ()')}",
}
ARRAY_MAX = {
    version: parse(f"""
        let fun max(x, y, out).
          let greater = x > y in
          if greater then let _ = write(out[0], x) in pop ()
          else let _ = write(out[0], y) in pop ()
        in
        let fun while_loop(len).
          let fun for_loop(i). {loop} in
          let unfinished = len > 1 in
          if unfinished then for_loop(0)
          else update let first = read(arr[0]) in let _ = write(MAX[0], first) in pop ()
        in while_loop(n)
    """)
    for version, loop in _LOOPS.items()
}

# In random programs a location holds two numbers and a location, and a function pops one of these.
SIGNATURES = [(), ("number",), ("number",), ("pointer",), ("number", "pointer")]
LOCATIONS = "abcd"


def seeds(count):
    """The same few seeds every time, or many new ones for a soak."""
    if os.environ.get("LVISH_SOAK"):
        return [random.randrange(10**9) for _ in range(8 * count)]
    return range(count)


def random_program(rng, size=30):
    """Every function takes fuel, and passes on less. Its inputs are the locations `p` and `q`."""
    names = map("v{}".format, itertools.count())

    def expression(size, scope, returns, fuel):
        def pick(kind):
            known = [name for name, its_kind in scope if its_kind == kind]
            if kind == "number" and (not known or rng.random() < 0.2):
                return rng.randrange(3)
            return rng.choice(known[-3:] if rng.random() < 0.6 else known)

        def then(*bound, size=size - 1, returns=returns):
            return expression(size, [*scope, *bound], returns, fuel)

        x, y, f = next(names), next(names), next(names)
        offset, kind = rng.choice([(0, "number"), (1, "number"), (2, "pointer")])
        if size <= 0:
            if fuel and (callable_ := [name for name, its in scope if its == returns]):
                return Call(rng.choice(callable_), (fuel, pick("number"), pick("pointer")))
            return Pop(map(pick, returns))
        part = rng.randint(size // 3, 2 * size // 3)
        forms = ["read", "write", "alloc", "add", "if", "memo", "update", "push", "fun", "same"]
        match rng.choices(forms, [6, 3, 1, 2, 2, 3, 2, 4, 2, 0.5])[0]:
            case "read":
                read = Let(x, "read", (pick("pointer"), offset), then((x, kind)))
                return Update(read) if rng.random() < 0.7 else read
            case "write":
                return Let("_", "write", (pick("pointer"), offset, pick(kind)), then())
            case "alloc":
                rest = then((x, "pointer"))
                for at, its_kind in enumerate(["number", "number", "pointer"]):
                    if rng.random() < 0.95:
                        rest = Let("_", "write", (x, at, pick(its_kind)), rest)
                return Let(x, "alloc", (3,), rest)
            case "add":
                operands = pick("number"), pick("number")
                rest = Let(y, "%", (x, 3), then((y, "number")))
                return Let(x, rng.choice("+-*<"), operands, rest)
            case "same":
                return Let(x, "==", (pick("pointer"), pick("pointer")), then((x, "number")))
            case "if":
                return If(pick("number"), then(size=part), then(size=size - 1 - part))
            case "memo":
                return Memo(then())
            case "update":
                return Update(then())
            case "push":
                popped = rng.choice([returns, *SIGNATURES])
                bound = [(next(names), its_kind) for its_kind in popped]
                push = Push(f, then(size=size - 1 - part, returns=popped))
                return Fun(f, [name for name, _ in bound], then(*bound, size=part), push)
        left, less = next(names), next(names)
        inner = [*scope, (f, returns), (x, "number"), (y, "pointer")]
        body = If(
            left,
            Let(less, "-", (left, 1), Memo(expression(part, inner, returns, less))),
            expression(0, inner, returns, None),
        )
        return Fun(f, (left, x, y), body, then((f, returns), size=size - 1 - part))

    body = expression(size, [("p", "pointer"), ("q", "pointer")], rng.choice(SIGNATURES), 3)
    return Program(Update(Let(next(names), "==", ("p", "q"), body)))


def random_stores(rng, count):
    """A store, and then others that each differ from the last by a few entries."""

    def entry(offset):
        return rng.choice(LOCATIONS) if offset == 2 else rng.randrange(3)

    store = {name: [entry(offset) for offset in range(3)] for name in LOCATIONS}
    for _ in range(count):
        yield {name: tuple(entries) for name, entries in store.items()}
        for _ in range(rng.randint(1, 4)):
            offset = rng.randrange(3)
            store[rng.choice("aab" + LOCATIONS)][offset] = entry(offset)
