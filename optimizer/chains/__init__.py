"""Service chains: functions placed on servers, and walks through them, for least power."""
