"""Rewrites api.md, beside this file, from the installed package's docstrings."""

import inspect
import re
from pathlib import Path

import proxcy

MODULES = [proxcy, proxcy.functions, proxcy.plot]
INTRODUCTION = """# API reference

These are all the public names. Estimators also have scikit-learn's usual methods, such as
`get_params`, `set_params` and `score`. `docs/write_api.py` writes this page from the docstrings.
"""


def public_objects(module):
    found = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    return {name: thing for name, thing in found.items() if not inspect.ismodule(thing)}


def members(thing):
    """A class's public attributes, less those from libraries, which vary with their versions."""
    found = {}
    for owner in reversed(getattr(thing, "__mro__", ())):
        if owner.__module__.startswith("proxcy"):
            found |= vars(owner)
    return {
        name: getattr(thing, name)
        for name in sorted(found.keys() - parameters(thing).keys())
        if not name.startswith("_") and not re.fullmatch(r"set_\w+_request", name)
    }


def parameters(thing):
    # The signature of a class with an abstract __call__ or a builtin base varies with Python.
    declared = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters
    if inspect.isclass(thing) and thing.__init__ is object.__init__:
        return {}
    return {name: parameter for name, parameter in declared.items() if name != "self"}


def signature(name, thing):
    """How it is called, without annotations, whose text varies with NumPy's version."""
    if not callable(thing):
        return name
    bare = [each.replace(annotation=each.empty) for each in parameters(thing).values()]
    return f"{name}{inspect.Signature(bare)}"


def prose(text):
    """Code spans are kept to one line, lest a leading plus start a list."""
    return re.sub(r"``(.+?)``", lambda code: f"`{' '.join(code[1].split())}`", text, flags=re.S)


def entries(text):
    """A numpydoc list of names, types and descriptions, as a Markdown list."""
    for entry in re.split(r"\n(?=\S)", text):
        head, *description = entry.splitlines()
        name, _, kind = head.partition(" : ")
        line = f"- `{name}`" + (f" ({kind})" if kind else "")
        yield prose(f"{line}: {' '.join(map(str.strip, description))}" if description else line)


def markdown(docstring):
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(docstring), flags=re.M)
    parts = [prose(summary.strip())]
    for title, text in zip(rest[::2], map(str.strip, rest[1::2])):
        if title == "Examples":
            lead, prompt, code = text.partition(">>>")
            parts += [prose(lead.strip()), f"```pycon\n{prompt}{code}\n```"]
        elif title in ("Notes", "References"):
            parts += [f"**{title}**", prose(text)]
        else:
            parts += [f"**{title}**", "\n".join(entries(text))]
    return "\n\n".join(filter(None, parts))


def methods(thing):
    """A line for each method and property. `fit` and the base of the functions get all of it."""
    for name, member in members(thing).items():
        if not (callable(member) or isinstance(member, property)) or not member.__doc__:
            continue
        if member.__doc__ == proxcy.functions.Function.prox.__doc__ and not inspect.isabstract(
            thing
        ):
            continue
        text = markdown(member.__doc__)
        whole = name == "fit" or inspect.isabstract(thing)
        yield f"**`{signature(name, member)}`**: " + (text if whole else text.split("\n\n")[0])


def page():
    parts = [INTRODUCTION.strip()]
    for module in MODULES:
        objects, prefix = public_objects(module), module.__name__
        anchor = prefix.replace(".", "")
        parts += [f"## {prefix}", markdown(module.__doc__)]
        parts.append(", ".join(f"[`{name}`](#{anchor}{name.lower()})" for name in objects))
        for name, thing in objects.items():
            parts += [f"### {prefix}.{name}", f"`{signature(name, thing)}`"]
            parts += [markdown(thing.__doc__), *methods(thing)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
