"""YAML from users, as plain data of bounded size."""

import re
from typing import Any, ClassVar

import yaml

from qdot_lightning.errors import QdotError

_MAX_DEPTH = 32
_MAX_COPIED = 10**5  # values that aliases may add to those written out
_TAG = "tag:yaml.org,2002:"


class _PlainLoader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Safe YAML that takes 1e-3 for a number, as Hydra does, and lets no key silently replace another."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise QdotError(f"{key.value} stands twice (line {key.start_mark.line + 1}); keep one")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _NameLoader(_PlainLoader):
    """YAML 1.1 reads the state `01` as the number 1 and `on` as true. Here they stay as they were typed."""

    yaml_implicit_resolvers: ClassVar[dict[str, Any]] = {}


_DIGITS = list("-+.0123456789")
_PlainLoader.add_implicit_resolver(
    _TAG + "float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), _DIGITS
)
_NameLoader.add_implicit_resolver(_TAG + "int", re.compile(r"^[-+]?(0|[1-9]\d*)$"), _DIGITS)
_NameLoader.add_implicit_resolver(
    _TAG + "float", re.compile(r"^[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)$"), _DIGITS
)
_NameLoader.add_implicit_resolver(_TAG + "null", re.compile(r"^(~|null|)$"), ["~", "n", ""])
_NameLoader.add_implicit_resolver(_TAG + "merge", re.compile(r"^<<$"), ["<"])


def load(text: str | bytes, names_as_text: bool = False) -> Any:
    """The one document in `text`. With `names_as_text`, only decimal numbers and null are not text."""
    if isinstance(text, str):  # no-break spaces come with text that was pasted from a web page
        text = re.sub(r"(?m)^[ \xa0]+|:\xa0+", lambda spaces: spaces[0].replace("\xa0", " "), text)
    _require_bounded(text)
    try:
        return yaml.load(text, _NameLoader if names_as_text else _PlainLoader)
    except (AttributeError, KeyError, IndexError, TypeError) as error:  # PyYAML's answers to `!!bool 3`
        raise yaml.YAMLError(f"a value does not suit its tag: {error}") from error


def _require_bounded(text: str | bytes) -> None:
    """Count what the document would expand to from the parser's events, before anything is built."""
    sizes: dict[str | None, float] = {}  # of each anchor; an open one is infinite, since it would hold itself
    opened: list[tuple[str | None, float]] = []
    total = copied = 0.0
    for event in yaml.parse(text, _PlainLoader):
        if isinstance(event, yaml.AliasEvent):
            size = sizes.get(event.anchor, 1)
            total, copied = total + size, copied + size
            if copied > _MAX_COPIED:
                raise QdotError(
                    f"its YAML aliases expand to over {_MAX_COPIED} values (*{event.anchor}); write the values out"
                )
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor], total = float("inf"), total + 1
            if len(opened) > _MAX_DEPTH:
                raise QdotError(f"it is nested over {_MAX_DEPTH} deep; check its brackets")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        elif isinstance(event, yaml.ScalarEvent):
            size = 1 + len(event.value) // 100  # a long text costs as much as many short ones
            sizes[event.anchor], total = size, total + size
