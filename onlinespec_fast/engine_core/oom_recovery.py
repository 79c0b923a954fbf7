"""What is given up when memory runs out, so that every call still gets its answer, and when it is taken up again."""

import gc
import math
import warnings

from ..decoding.scheduler import Scheduler
from ..learners.learning import Learning
from ..runtime.memory import return_free_memory
from ..targets import Unsupported

FIRST_PATIENCE = 16  # calls


class OomRecovery:
    """Its user holds the scheduler and the learner still."""

    def __init__(self, scheduler: Scheduler, learning: Learning) -> None:
        self._scheduler, self._learning = scheduler, learning
        self.shortages = 0
        self._calls_left, self._patience = math.inf, FIRST_PATIENCE

    def note(self, cause: str, consequence: str | None = None) -> None:
        """Of a shortage. It starts the wait until everything is tried again."""
        self.shortages, self._calls_left = self.shortages + 1, self._patience
        if consequence is not None:
            warnings.warn(
                f"memory ran out, so {consequence} for the next {self._patience} calls ({cause})", stacklevel=2
            )

    def is_time_to_retry(self) -> bool:
        """Asked once for each call. Every try doubles the next wait, so a device that is too small is seldom tried."""
        self._calls_left -= 1
        if self._calls_left >= 0:
            return False
        self._calls_left, self._patience = math.inf, 2 * self._patience
        return True

    def _give_up_next(self, cause: str) -> str | None:
        scheduler = self._scheduler
        running = [each for each in scheduler.sequences if each.pages]
        if self._learning.shed():
            return "learning stops"
        if scheduler.prefixes.keeps:
            scheduler.prefixes.keeps = False
            return "the cache shrinks and keeps no prefixes"
        if scheduler.decoder.speculates and scheduler.decoder.drafter.max_nodes > 1:
            scheduler.decoder.speculates = False
            return "speculation stops"
        if len(running) > 1:
            scheduler.admission.most_running = most = len(running) // 2
            return f"texts run {most} at a time"
        for sequence in running or [each for each in scheduler.sequences if not each.finished][:1]:
            sequence.error = Unsupported("memory ran out")  # which leaves the call to the model's own `generate`
            sequence.error.__cause__ = MemoryError(cause)
        return None

    def shed(self, cause: str) -> None:
        """Gives up one more thing. Texts under way are recomputed from their tokens."""
        consequence, decoder = self._give_up_next(cause), self._scheduler.decoder
        self._scheduler.start_over()
        decoder.free_scratch()
        gc.collect()
        return_free_memory(decoder.target.device)
        decoder.pages.shrink()
        decoder.pages.refit()
        self.note(cause, consequence)

    def resume(self) -> None:
        """Takes up all but learning."""
        scheduler = self._scheduler
        scheduler.prefixes.keeps = scheduler.decoder.speculates = True
        scheduler.admission.most_running = math.inf
        scheduler.decoder.pages.refit()
