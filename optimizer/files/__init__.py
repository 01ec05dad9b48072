"""Reading and writing users' files. Bad input raises InputError: one line with the file, place and cause."""

from optimizer.files.document import Document, read_document
from optimizer.files.draft import Demand, NetworkFile
from optimizer.files.export import write_network
from optimizer.files.messages import explain
from optimizer.files.networks import load_network
from optimizer.files.own import network_to_data
from optimizer.files.scenario import Scenario, load_scenario, read_scenario
from optimizer.files.text import read_text, write_text
from optimizer.files.traffic import load_demands

__all__ = [
    "Demand",
    "Document",
    "NetworkFile",
    "Scenario",
    "explain",
    "load_demands",
    "load_network",
    "load_scenario",
    "network_to_data",
    "read_document",
    "read_scenario",
    "read_text",
    "write_network",
    "write_text",
]
