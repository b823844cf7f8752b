"""Well-typed SNESL programs, drawn at random.

A type is "int", "bool", a tuple of types, a list of one for a sequence, or a `Vector`.
"""

from dataclasses import dataclass

from hypothesis import strategies as st


@dataclass
class Vector:
    element: object


INTS = ["int"]
TABLE = Vector("int")
RECORDS = Vector(("int", "bool", TABLE))

FUNCTIONS = """
function tri(n:int):int = if n <= 0 then 0 else n + tri(n - 1)
function even(n:int):bool = if n <= 0 then T else odd(n - 1)
function odd(n:int):bool = n > 0 and even(n - 1)
function same(s:{int}):{int} = s
function twice(s:{int}):({int},{int}) = (s, s)
function sort(s:{int}):{int} =
  if empty(s) then s else
  let pivot = (reduceMin(s) + reduceMax(s)) / 2;
      halves = {sort(h) : h in {{x : x in s | x < pivot}, {x : x in s | x > pivot}}}
  in concat({if i == 0 then h ++ {x : x in s | x == pivot} else h : h in halves, i in &2})
function total(v:[int], lo:int, hi:int):int =
  if hi - lo <= 1 then (if hi > lo then v[lo] else 0)
  else total(v, lo, (lo + hi) / 2) + total(v, (lo + hi) / 2, hi)
function rotate(v:[(int,bool,[int])], k:int):[(int,bool,[int])] =
  if k <= 0 or length(v) == 0 then v
  else rotate(tab({v[(i + 1) % length(v)] : i in iota(length(v))}), k - 1)
"""

_EDGES = [2**31, 2**32 + 1, 2**62, 2**63 - 1, 2**63, 2**64, 10**25]


def spell(kind):
    if isinstance(kind, tuple):
        return f"({','.join(map(spell, kind))})"
    if isinstance(kind, Vector):
        return f"[{spell(kind.element)}]"
    return f"{{{spell(kind[0])}}}" if isinstance(kind, list) else kind


def concrete(kind):
    return "{" not in spell(kind)


class Writer:
    """With `risky`, the programs it writes may also fail as they run."""

    def __init__(self, random, risky):
        self.random = random
        self.risky = risky
        self.count = 0

    def kind(self, depth=2, sequences=True):
        shapes = ["int", "int", "bool"]
        if depth:
            shapes += ["tuple", "vector"] + 2 * ["list"] * sequences
        shape = self.random.choice(shapes)
        if shape == "tuple":
            width = self.random.choice([2, 2, 3, 4])
            return tuple(self.kind(depth - 1, sequences) for _ in range(width))
        if shape == "vector":
            return RECORDS if self.random.random() < 0.15 else Vector(self.kind(depth - 1, False))
        return [self.kind(depth - 1)] if shape == "list" else shape

    def pattern(self, kind):
        if isinstance(kind, tuple) and self.random.random() < 0.7:
            texts, scopes = zip(*map(self.pattern, kind), strict=True)
            return f"({','.join(texts)})", {n: k for scope in scopes for n, k in scope.items()}
        self.count += 1
        return f"v{self.count}", {f"v{self.count}": kind}

    def leaf(self, kind, scope):
        random = self.random
        names = [name for name, has in scope.items() if has == kind]
        if names and random.random() < 0.8:
            return random.choice(names)
        if kind == "int":
            return str(random.choice(_EDGES) if random.random() < 0.1 else random.randrange(6))
        if kind == "bool":
            return random.choice("TF")
        if isinstance(kind, tuple):
            return f"({', '.join(self.leaf(part, scope) for part in kind)})"
        if isinstance(kind, Vector):
            items = [self.leaf(kind.element, scope) for _ in range(random.randrange(4))]
            return f"[{', '.join(items)}]" if items else f"[]{spell(kind.element)}"
        if kind == INTS and random.random() < 0.6:
            return f"&({self.leaf('int', scope)} % 7)"
        items = [self.leaf(kind[0], scope) for _ in range(random.randrange(4))]
        return f"{{{', '.join(items)}}}" if items else f"{{}}{spell(kind[0])}"

    def expression(self, kind, scope, depth):
        if not depth:
            return self.leaf(kind, scope)

        def e(wanted, more=None):
            inner = scope | (more or {})
            return f"({self.expression(wanted, inner, depth - self.random.choice([1, 1, depth]))})"

        other = self.kind()
        pattern, bound = self.pattern(other)
        forms = [
            lambda: f"let {pattern} = {e(other)} in {e(kind, bound)}",
            lambda: f"if {e('bool')} then {e(kind)} else {e(kind)}",
            lambda: f"the({e([kind])})" if self.slip() else f"the({{{e(kind)}}})",
        ]
        if concrete(kind):
            forms.append(lambda: self.look_up(e, kind))
        if kind == "int":
            forms += 2 * self.integers(e)
        elif kind == "bool":
            forms += self.booleans(e, other)
        elif isinstance(kind, tuple):
            forms += 3 * [lambda: f"({', '.join(map(e, kind))})"]
            forms += [lambda: f"twice({e(INTS)})"] * (kind == (INTS, INTS))
        elif isinstance(kind, Vector):
            forms += 3 * [lambda: f"tab({e([kind.element])})"]
            forms += 2 * [lambda: f"[{e(kind.element)}, {e(kind.element)}, {e(kind.element)}]"]
            forms += 3 * [lambda: f"rotate({e(kind)}, {e('int')} % 3)"] * (kind == RECORDS)
        else:
            forms += 2 * self.sequences(e, kind[0], other, pattern, bound)
        return self.random.choice(forms)()

    def slip(self):
        return self.risky and self.random.random() < 0.5

    def look_up(self, e, kind):
        vector, index = e(Vector(kind)), e("int")
        if self.slip():
            return f"{vector}[{index} % 4 - 1]"
        found = self.random.choice(["w[{} % length(w)]", "elt(w, {} % length(w))"]).format(index)
        return f"let w = {vector} in if length(w) > 0 then {found} else {e(kind)}"

    def integers(self, e):
        pick = self.random.choice
        return [
            lambda: f"{e('int')} {pick('+-*')} {e('int')}",
            lambda: (
                f"{e('int')} {pick('/%')} " + (e("int") if self.slip() else f"(2 * {e('int')} - 3)")
            ),
            lambda: f"-{e('int')}",
            lambda: f"reduce{pick(['Plus', 'Plus', 'Times'])}({e(INTS)})",
            lambda: f"reduce{pick(['Max', 'Min'])}({e(INTS)}{'' if self.slip() else ' ++ {2}'})",
            lambda: f"plus({e('int')}, length({e(Vector(self.kind(1, False)))}))",
            lambda: f"let w = {e(TABLE)} in total(w, 0, length(w) + {int(self.slip())})",
            lambda: f"tri({e('int')} % 4)",
        ]

    def booleans(self, e, other):
        pick = self.random.choice
        return [
            lambda: f"{e('int')} {pick(['==', '!=', '<', '<=', '>', '>='])} {e('int')}",
            lambda: f"{e('int')} % 2 == 0",
            lambda: f"{e('bool')} {pick(['and', 'or', '==', '!='])} {e('bool')}",
            lambda: f"not({e('bool')})",
            lambda: f"empty({e([other])})",
            lambda: f"even({e('int')} % 4)",
        ]

    def sequences(self, e, element, other, pattern, bound):
        kind, pick = [element], self.random.choice
        forms = [
            lambda: f"{{{e(element, bound)} : {pattern} in {e([other])}}}",
            lambda: f"{{{e(element, bound)} : {pattern} in {e([other])} | {e('bool', bound)}}}",
            lambda: (
                f"let s = {e([other])} in {{{e(element, bound | {'i': 'int'})} : "
                f"{pattern} in s, i in {'&3' if self.slip() else 'scanExPlus({1 : _ in s})'}}}"
            ),
            lambda: f"{{{e(element)} | {e('bool')}}}",
            lambda: pick(["{{{}, {}}}", "mkseq({}, {})"]).format(e(element), e(element)),
            lambda: pick(["{} ++ {}", "append({}, {})"]).format(e(kind), e(kind)),
            lambda: f"concat({e([kind])})",
        ]
        if concrete(element):
            forms.append(lambda: f"seq({e(Vector(element))})")
        if element == "int":
            forms += [
                lambda: f"{pick(['&', 'iota'])}({e('int')} % 9 - {int(self.slip())})",
                lambda: f"scan{pick(['Plus', 'ExPlus', 'ExTimes'])}({e(INTS)})",
                lambda: f"same({e(INTS)})",
                lambda: f"sort({{x % 8 : x in {e(INTS)}}})",
            ]
        elif isinstance(element, tuple) and len(element) == 2:
            forms.append(
                lambda: (
                    f"zip({e([element[0]])}, {e([element[1]])})"
                    if self.slip()
                    else f"let s = {e(kind)} in zip({{a : (a,_) in s}}, {{b : (_,b) in s}})"
                )
            )
        elif isinstance(element, list):
            forms.append(
                lambda: (
                    f"part({e(element)}, {e(['bool'])})"
                    if self.slip()
                    else f"let s = {e(kind)} in "
                    "part(concat(s), concat({{F : _ in p} ++ {T} : p in s}))"
                )
            )
        return forms


SCOPE = {"n": "int", "r": INTS, "t": TABLE}


def for_each(body, numbers):
    """A comprehension that evaluates `body`, which may use `SCOPE`, for each of `numbers`."""
    return f"let t = [5, -1, 2] in {{let r = {{3 * k - n : k in &n}} in {body} : n in {numbers}}}"


@st.composite
def bodies(draw, risky=False):
    writer = Writer(draw(st.randoms(use_true_random=True)), risky)
    kind = writer.kind()
    return writer.expression(kind, SCOPE, draw(st.sampled_from([3, 4, 2]))), kind


@st.composite
def expressions(draw, risky=False):
    """An expression and its type. It is a comprehension, so that its body meets many values."""
    body, kind = draw(bodies(risky))
    return for_each(body, f"&{draw(st.sampled_from([5, 3, 1]))}"), [kind]


def streams_of(values, kind):
    """The streams that carry `values`, each of the type `kind`."""
    if isinstance(kind, tuple):
        return [s for i, part in enumerate(kind) for s in streams_of([v[i] for v in values], part)]
    if isinstance(kind, Vector):
        return streams_of(values, [kind.element])
    if isinstance(kind, list):
        flags = [flag for value in values for flag in [False] * len(value) + [True]]
        return [flags, *streams_of([item for value in values for item in value], kind[0])]
    return [values]
