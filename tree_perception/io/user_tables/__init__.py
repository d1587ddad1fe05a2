"""The one reader of the tables that users bring, however their spreadsheet or field computer saved them."""

from tree_perception.io.user_tables.table import Column, Table, read_table

__all__ = ["Column", "Table", "read_table"]
