"""The one runner of steps, for the functions in ``tl``, the report and the command. It alone warns and writes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

from anndata import AnnData

from vrmle._core.log import Doubt, Note, Notice, tell
from vrmle._data import keys
from vrmle._data.keeping.slots import Slot
from vrmle._data.keeping.store import Answer, Origin, store
from vrmle._data.keeping.stored import Stored
from vrmle._data.keeping.update import Update, copied
from vrmle._data.opening import Opener
from vrmle._data.reading.fields import check_anndata
from vrmle._data.reading.places import Places
from vrmle._parallel.threads import start_compiling


@dataclass(frozen=True)
class Task:
    """A step that has opened its data."""

    #: The numerics, which take ``n_jobs``.
    answer: Callable[[int | None], Answer]
    origin: Origin
    #: What was noticed on opening.
    notices: Sequence[Notice] = ()
    #: Puts what was built on opening, such as a graph, into an update.
    keep_built: Callable[[Update], None] | None = None


@dataclass(frozen=True)
class Step(ABC):
    """A question, as the user's arguments. Its fields have the names of the settings that it stores."""

    slot: ClassVar[Slot]
    places: Places = field(default_factory=Places, kw_only=True)

    def prepare(self, runner: "Runner") -> None:  # noqa: B027
        """Run any step that this one stands on."""

    @abstractmethod
    def open(self, opener: Opener, key: str) -> Task:
        """Check the data and the arguments, and gather the arrays. This neither warns nor writes."""

    @classmethod
    def again(cls, stored: Stored, places: Places, asked: dict[str, Any]) -> Self:
        """The step that made ``stored``, with the arguments that are ``asked`` now in the place of its own."""
        names = {each.name for each in fields(cls)}
        arguments = {name: value for name, value in stored.settings.items() if name in names} | asked
        if arguments.get("genes") is not None:
            arguments["genes"] = stored.sources.follow(stored.stamp, arguments["genes"]) or None
        return cls(places=places.or_else(stored.places), **arguments)


class Runner:
    """Runs steps on one AnnData, which it opens once. Each step's result is written whole, or not at all."""

    def __init__(self, data: AnnData, key: str = keys.RESULTS, n_jobs: int | None = None) -> None:
        self.opener = Opener(data)
        keys.check_key(key)
        start_compiling(n_jobs)  # which also checks the number
        self.data = data
        self.key = key
        self.n_jobs = n_jobs
        self._told: dict[Notice, None] = {}

    def run(self, step: Step) -> Answer:
        step.prepare(self)
        task = step.open(self.opener, self.key)
        self.tell(task.notices)

        answer = task.answer(self.n_jobs)
        self.tell(answer.notices)

        update = Update()
        if task.keep_built is not None:
            task.keep_built(update)
        self.tell(store(update, self.stored(step.slot), task.origin, answer))
        update.apply(self.data)
        return answer

    def ensure(self, step: type[Step], places: Places, **asked: Any) -> Stored:
        """The stored result of a ``step``, which is run first, with its stored settings, unless it is current.

        ``places`` and the keywords in ``asked`` take the place of those settings, unless they are ``None``.
        """
        stored = self.stored(step.slot, places.layer)
        asked = {name: value for name, value in asked.items() if value is not None}
        # Another layer is no other setting if it holds the same counts.
        named = Places(None, places.library_key, places.spatial_key).given
        verdict = stored.judge(settings=stored.settings | named | asked)
        if verdict.usable:
            return stored
        when = f"again, since {verdict.reason}" if stored else "first"
        self.tell([Note(f"Running tl.{step.slot.verb} {when}.")])
        self.run(step.again(stored, places, asked))
        return self.stored(step.slot, places.layer)

    def stored(self, slot: Slot, layer: str | None = None) -> Stored:
        return Stored(self.opener, slot, self.key, layer)

    def tell(self, notices: Iterable[Notice]) -> None:
        """Each is told once, however many steps notice it."""
        new = [notice for notice in dict.fromkeys(notices) if notice not in self._told]
        self._told |= dict.fromkeys(new)
        tell(new)

    @property
    def warnings(self) -> list[str]:
        """Those that it has given, for the report to repeat."""
        return [notice.text for notice in self._told if isinstance(notice, Doubt)]


def run_step(step: Step, data: AnnData, key: str, n_jobs: int | None, copy: bool) -> AnnData | None:
    """For a function in ``tl``: run one step on ``data``, or on a copy that is returned."""
    check_anndata(data)
    runner = Runner(copied(data) if copy else data, key, n_jobs)
    runner.run(step)
    return runner.data if copy else None
