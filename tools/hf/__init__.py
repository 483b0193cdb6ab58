"""The Python files of an export. They import each other relatively, as transformers requires."""
