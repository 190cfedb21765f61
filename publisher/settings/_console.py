"""The `[console]` section."""

from pydantic import Field

from publisher.settings._table import Table


class ConsoleSettings(Table):
    bind: str = Field(default="127.0.0.1", description="Address to listen on; 0.0.0.0 for all.")
    port: int = Field(default=8104, ge=0, le=65535, description="TCP port; 0 takes any free one.")
