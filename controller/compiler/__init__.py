"""From bookings and wiring to the tables that each switch should have."""

from controller.compiler.tables import Compiler

__all__ = ["Compiler"]
