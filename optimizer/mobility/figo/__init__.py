"""Figo, which learns when to change data centre. Only training needs the `rl` extra."""
