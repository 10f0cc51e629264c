"""This module reads users' YAML as plain data of bounded size."""

import json
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from qdot_lightning.errors import QdotError
from qdot_lightning.text_encoding import find_encoding

# A document that is nested more deeply than this is refused.
_MAX_DEPTH = 32
# A document is refused if its aliases add more values than this to those that are written out.
_MAX_COPIED = 10**5
_TAG = "tag:yaml.org,2002:"


class _PlainLoader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """This safe loader takes 1e-3 for a number, as Hydra does, and lets no key silently replace another."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise QdotError(f"{key.value} stands twice (line {key.start_mark.line + 1}); keep one")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _NameLoader(_PlainLoader):
    """This loader keeps names as typed, where YAML 1.1 reads the state `01` as the number 1 and `on` as true."""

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


def read_mapping(path: Path, names_as_text: bool = False) -> dict[str, Any]:
    """Read a YAML or JSON mapping, without acting on any tags, targets or interpolations.

    With `names_as_text`, every value but a decimal number or null is read as text.
    """
    try:
        raw = path.read_bytes()
        text = raw.decode(find_encoding(raw), errors="replace").removesuffix("\x1a")
        data = json.loads(text) if path.suffix.lower() == ".json" else _load(text, names_as_text)
    except OSError as error:
        raise QdotError(f"{path} cannot be read ({error.strerror}); check the path") from error
    except QdotError as error:
        raise QdotError(f"{path}: {error}") from error
    except yaml.MarkedYAMLError as error:
        place = f" at line {mark.line + 1}, column {mark.column + 1}" if (mark := error.problem_mark) else ""
        raise QdotError(
            f"{path} is mistyped or damaged{place} ({error.problem}); "
            "check its brackets and quotes, and indent with spaces"
        ) from error
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        raise QdotError(f"{path} is damaged ({' '.join(str(error).split())}); restore it") from error
    if not isinstance(data, dict):
        raise QdotError(f"{path} holds no keys and values; give a file that qdot wrote, or one like it")
    return data


def _load(text: str, names_as_text: bool) -> Any:
    # No-break spaces come with text that was pasted from a web page.
    text = re.sub(r"(?m)^[ \xa0]+|:\xa0+", lambda spaces: spaces[0].replace("\xa0", " "), text)
    _require_bounded(text)
    try:
        return yaml.load(text, _NameLoader if names_as_text else _PlainLoader)
    except (AttributeError, KeyError, IndexError, TypeError) as error:
        # PyYAML raises these for a value such as `!!bool 3`.
        raise yaml.YAMLError(f"a value does not suit its tag: {error}") from error


def _require_bounded(text: str) -> None:
    """Refuse a document that is too deep or expands too far, judging by the parser's events before it is built."""
    # This holds the size of each anchor. One that is still open is infinite, since an alias to it would hold itself.
    sizes: dict[str | None, float] = {}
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
            size = 1 + len(event.value) // 100  # A long text costs as much as many short ones.
            sizes[event.anchor], total = size, total + size
