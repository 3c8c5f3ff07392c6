"""Whole studies drawn at random, with sizes on both sides of each threshold of the layout."""

import numpy as np

from ergostep.schemes.catalogue import SCHEMES

# Families become arrays past 8 or 32 coordinates, and sums become loops past 4, 32 or 64 terms.
SIZES = [2, 3, 4, 5, 8, 9, 16, 17, 32, 33, 40]
TERMS = [3, 4, 5, 32, 33, 64, 65]
TYPED = [
    {"stages": ["Y = X + h/2*f(X)", "X' = X + h*f(Y) + g(X)*dW"]},
    {"stages": ["Y = X + h*f(Y)", "X' = Y + g(X)*dW"]},
    {"stages": ["Y = X + h*f(X) + g(X)*dW", "X' = where(u < 0.7, Y, X + g(X)*dW2)"]},
    {"memory": {"old": "f(X)"}, "stages": ["X' = X + h*(1.5*f(X) - 0.5*old) + g(X)*dW"]},
    {"stages": ["X' = X + h*f(X) + g(X)*dW"], "observe": "X + g(X)*dW/2"},
]


class RandomStudy:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.sizes = {"x": self.pick(SIZES)}
        if self.chance(0.4):
            self.sizes["y"] = self.pick([self.sizes["x"], *SIZES[:6]])
        self.spaces = {
            name: self.pick(["real", "real", "2*pi", [-2, 3], "positive"]) for name in self.sizes
        }
        self.has_scalar = self.chance(0.3)
        self.is_driven = self.chance(0.2)
        self.parameters = {"w": self.random.uniform(0.5, 1.5, self.pick([40, 70])).tolist()}

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def chance(self, probability):
        return self.random.random() < probability

    def member(self, index):
        """A member of a family, at a place that follows from the index."""
        name = self.pick(list(self.sizes))
        size, offset = self.sizes[name], self.random.integers(-3, 3)
        places = [
            f"mod({index} - 1, {size}) + 1",
            f"mod({index} + {offset}, {size}) + 1",
            f"{size} - mod({index} - 1, {size})",
            f"mod(3*{index}, {size}) + 1",
            f"next_{name}[mod({index}, 70) + 1]",
            str(self.random.integers(size) + 1),
        ]
        self.parameters.setdefault(f"next_{name}", self.random.integers(1, size + 1, 70).tolist())
        member = f"{name}[{self.pick(places)}]"
        return f"sin({member})" if self.spaces[name] == "2*pi" else member

    def term(self, index, depth=0, smooth=False):
        a, b = self.member(index), self.member(index)
        if depth < 2 and self.chance(0.25):
            inner, kind = "jk"[depth], self.pick(["sum", "sum", "logsumexp"])
            last = self.pick([*TERMS[: 3 if depth else None], f"mod({index}, 5) + 1"])
            summand = f"sin({a} - {self.term(inner, depth + 1, smooth)})"
            return f"0.05*{kind}({summand}, {inner} = 1..{last})"
        terms = [
            a,
            f"{a}*{b}",
            f"cos({a} - {b})",
            f"sin(2*{a})*cos({a})",
            f"tanh({a})*w[mod({index}, 40) + 1]",
            f"exp(-{a}^2)/(2 + {b}^2)",
            f"softplus({a}) + atan2({b}, 2)",
            f"sqrt(1 + {a}^2)*erf({b})",
            f"where(mod({index}, 3) < 1, {a}, {b})",
        ]
        terms += [f"sin(z)*{a}"] if self.has_scalar else []
        terms += [f"cos(2*pi*t)*{a}"] if self.is_driven else []
        terms += [] if smooth else [f"where({a} > 0.1, {a}, {b})", f"abs({a} - 0.2)"]
        return self.pick(terms)

    def total(self, smooth=False):
        count = self.pick([*self.sizes.values(), *TERMS])
        return f"sum({self.term('i', smooth=smooth)}, i = 1..{count})"

    def field(self):
        """With a pull towards the middle, and now and then a member that has its own formula."""
        table = {"z": f"-z + {self.term('1')}"} if self.has_scalar else {}
        for name, space in self.spaces.items():
            pull = f"sin({name}[i])" if space == "2*pi" else f"({name}[i] - 1)"
            table[f"{name}[i]"] = f"-{pull} + 0.5*({self.term('i')}) + 0.3*({self.term('i')})"
            if self.chance(0.2):
                table[f"{name}[1]"] = self.term("2")
        return table

    def model(self):
        state = {f"{name}[1..{size}]": self.spaces[name] for name, size in self.sizes.items()}
        model = {"state": state | ({"z": "real"} if self.has_scalar else {})}
        model |= {"period": 1} if self.is_driven else {}
        if kind := self.pick([None, "overdamped", "langevin"]):
            wells = [
                f"sum({n}[i]^2, i = 1..{k})"
                for n, k in self.sizes.items()
                if self.spaces[n] != "2*pi"
            ]
            wells += ["z^2"] if self.has_scalar else []
            potential = " + ".join([*wells, f"0.3*{self.total(smooth=True)}"])
            model |= {"kind": kind, "potential": potential}
            return model | ({"force": self.field()} if self.chance(0.4) else {})
        noise = {"z": {"W_z": 1}} if self.has_scalar else {}
        for name in self.sizes:
            noise[f"{name}[i]"] = {f"W_{name}[i]": f"1 + 0.3*sin({self.member('i')})"}
        return model | {"drift": self.field(), "diffusion": self.pick([0.7, noise])}

    def settings(self):
        """The scheme may not apply to the model."""
        model, scheme = self.model(), {"scheme": self.pick(list(SCHEMES))}
        if self.chance(0.2):
            scheme = {"scheme": "typed", **self.pick(TYPED)}
        scheme["noise"] = self.pick(["gaussian"] * 4 + ["two_point", "three_point"])
        if any(space not in ("real", "2*pi") for space in self.spaces.values()):
            scheme["boundary"] = self.pick(["reflect", "reflect", "project", "truncate"])
        observables = {"a": self.total(), "b": self.term("1")}
        if self.chance(0.1):
            observables["c"] = f"var({self.total()})"
        return {
            "model": model | {"parameters": self.parameters},
            "observables": observables,
            "start": {f"{name}[i]": "1 + 0.5*sin(i)" for name in self.sizes},
            "schemes": [scheme],
            "steps": [0.02, 0.01],
            "time": 1,
            "reference": False,
            "couple": bool(self.chance(0.3)),
            "control_variates": bool(self.chance(0.3)),
        }
