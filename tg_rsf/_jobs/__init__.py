"""A folder for each job. Others may use only what a folder's `__init__.py` exports."""
