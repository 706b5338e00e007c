"""Text tables and workbooks, and the rules that turn a cell of text into a value."""
