"""All that is kept in Redis. Only this package knows a key; docs/storage.md describes them."""

from redis import Redis

from worker.settings import Settings
from worker.store.bundles import Bundles
from worker.store.database import Database
from worker.store.endings import Endings
from worker.store.evaluations import Evaluations
from worker.store.jobs import Jobs
from worker.store.operations import Operations
from worker.store.parts import LoadedParts
from worker.store.queues import Queues
from worker.store.records import Records
from worker.store.results import Results
from worker.store.reused import ReuseIndex
from worker.store.states import States
from worker.store.steps import Steps
from worker.store.studies import Studies
from worker.store.submissions import Submissions
from worker.store.tables import Tables


class Store:
    def __init__(
        self, redis: Redis, settings: Settings | None = None, loaded: LoadedParts | None = None
    ) -> None:
        self.database = database = Database(redis)
        self.bundles = Bundles(database, loaded or LoadedParts())
        self.reuse_index = ReuseIndex(database)
        self.models = Records(database, "model")
        self.roms = Records(database, "rom")
        self.queues = Queues(redis)
        self.jobs = Jobs(database, self.queues)
        self.steps = Steps(database, self.jobs)
        self.states = States(database, self.jobs)
        self.endings = Endings(database)
        self.results = Results(database, self.jobs)
        self.tables = Tables(database)
        self.submissions = Submissions(database, self.jobs, self.queues, settings or Settings())
        self.studies = Studies(database, self.jobs)
        self.evaluations = Evaluations(database, self.jobs)
        self.operations = Operations(database)

    def remove_unused(self) -> None:
        """What nothing holds any more, and what was cached of models that are gone."""
        self.bundles.remove_orphans()
        for name in self.bundles.remove_entries_without_model():
            self.roms.get(*name.split(":", 1))  # which forgets a ROM that has lost its bundle
