"""One worker process. `romsieve serve` and `romsieve worker` start it, and restart it when it exits."""

import gc
import logging
import sys

from redis.exceptions import RedisError

from core.analyses.defaults import complete
from core.analyses.simulation import Simulation
from core.errors import RomsieveError
from core.library import MemoryLibrary
from core.linalg import pardiso, threads
from core.models import catalog
from core.specs.simulation import SimulationRequest
from worker import logs
from worker.horse import REDIS_PATIENCE_SECONDS
from worker.settings import Settings
from worker.store import Store
from worker.store.database import connect
from worker.supervised import SupervisedWorker


def warm_up() -> None:
    """Runs tiny jobs, so that what loads on first use is loaded before the fork and not in every horse."""
    for strategy in ("sieve", "auto"):
        problem = {"model": "transmission_line", "resolution": 8, "time": {"steps": 30}}
        request = SimulationRequest.model_validate({"problem": problem, "adaptation": {"strategy": strategy}})
        list(
            Simulation(complete(request, catalog.describe("transmission_line", 8)), MemoryLibrary()).batches()
        )
    catalog.revision("")
    pardiso.library()
    gc.freeze()  # a collection in a horse would otherwise copy every page that holds an object


def main() -> None:
    logs.configure()
    settings = Settings.from_environment()
    threads.use_one()
    warm_up()
    try:
        store = Store(connect(settings.redis_url, REDIS_PATIENCE_SECONDS))
        store.database.check_format()
        SupervisedWorker(store, settings).work()
    except (RedisError, RomsieveError) as error:
        logging.getLogger("worker").error("The worker cannot use Redis: %s", error)
        sys.exit(1)


if __name__ == "__main__":
    main()
