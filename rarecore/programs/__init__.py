"""A score that runs another program, such as a circuit or a finite-element solver.

Read in this order:

- `program.py`: the class `Program`, which makes one call in a folder of its own.
- `templates.py`: text with placeholders for the inputs. `files.py`: what goes into the folder.
- `command.py`: the checks of a command line.
- `process.py`: running it under `supervisor.py`, a script that ends it with all its children.
- `parsers.py`: reading one number from its output.

It may import only `core` and `util`.
"""
