"""The YAML config: its keys, and how a file becomes a validated `Config`."""

from bugsda.config.load import ConfigSource, load_config
from bugsda.config.schema import Config, DataConfig, OpenConfig

__all__ = ["Config", "ConfigSource", "DataConfig", "OpenConfig", "load_config"]
