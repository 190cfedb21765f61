"""What a driver must still know after a restart, as a small JSON file."""

import logging
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import BaseModel, ValidationError

from hardware import _files
from hardware._errors import HardwareError

_log = logging.getLogger(__name__)

Model = TypeVar("Model", bound=BaseModel)


class Memory(Generic[Model]):
    """Losing it is safe: discs are probed before a burn, and an unknown order is held."""

    def __init__(self, path: Path, model: type[Model]) -> None:
        self._path = path
        self._model = model

    def load(self) -> Model:
        try:
            return self._model.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            return self._model()
        except ValidationError:
            _log.warning("%s is damaged and was dropped", self._path)
            _files.discard(self._path)
            return self._model()
        except OSError as error:
            raise self._failed(error) from error

    def save(self, value: Model) -> None:
        try:
            _files.write_whole(self._path, value.model_dump_json(indent=1).encode())
        except OSError as error:
            raise self._failed(error) from error

    def _failed(self, error: OSError) -> HardwareError:
        return HardwareError(
            f"{self._path} cannot be used: {_files.cause(error)}. Check its owner and free space."
        )
